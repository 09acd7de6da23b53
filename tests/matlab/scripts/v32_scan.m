function e = v32_scan()
%   The variance of a walk against its diffusion, drawn as one graph.
in.name =      'Scan of a Wiener process';
in.ensembles = [200,8];
in.ranges =    1;
in.points =    3;
in.da =        @(a,z,r) z*r.B;
in.observe =   @(a,r) a.^2;
in.compare =   @(t,r) r.B^2*t;
in.olabels =   {'<a^2>'};
scanpoints =   3;
for j = 1:scanpoints
    in.seed = j;
    in.B = sqrt(j/2);
    [e,input,data] = xsim(in);
    variance(1,j,:) = data{1}{1}(1,in.points,:);
end
assert(max(abs(variance(1,:,1) - (1:3)/2)./variance(1,:,3)) < 5);
input.xk = {{(1:3)/2}};
xgraph({{variance}},input);
end
