function e = v32_sequence()
% Each stage starts at t = 0, and the auxiliary field is a row of a.
in.fields  = [1,1];
in.ranges  = 1;
in.points  = 6;
in.steps   = 8;
in.Rate    = 2;
in.initial = @(w,r) 1;
in.define  = @(a,w,r) r.Rate*a(1,:);
in.da      = @(a,w,r) -a(2,:);
in.observe{1} = @(a,r) a(1,:);
in.compare{1} = @(t,in) exp(-in.Rate*t);
in2 = in;
in2.Rate = -1;
in2.step = @xRK4;
in2.transfer = @(w,r,a0,r0) a0(1,:)*exp(r0.Rate);
[e,input,data] = xsim({in,in2});
assert(abs(data{2}{1}(1,end,1) - exp(1)) < 1e-6);
assert(input{2}.origin(1) == 0 && numel(e) == 2);
xgraph(data,input);
end
