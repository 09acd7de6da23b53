function e = v344_matrix()
% With no space axis, linear is a matrix. One step is exact.
p.dimension = 1;
p.fields    = 2;
p.ranges    = 3;
p.points    = 4;
p.initial   = @(w,p) [1;0];
p.linear    = @(p) [0,1;-1,0];
p.deriv     = @(a,w,p) 0*a;
p.observe{1} = @(a,p) a;
p.function{1} = @(d,p) 2*d{1};
p.compare{1} = @(p) 2*[cos(p.t);-sin(p.t)];
e = xspde(p);
end
