function e = v40_noises()
p.dimensions = 2;
p.fields  = 2;
p.noises  = [1,1];
p.ranges  = [1,7];
p.points  = [3,8];
p.ensembles = [200,10];
p.nfilter = @(w,p) 2*w;
p.deriv   = @(a,w,p) [w(1,:);w(2,:)];
p.observe = @(a,p) Ave(abs(a).^2,p);
p.compare = @(p) [p.t;4*p.t];
e = xspde(p);
end
