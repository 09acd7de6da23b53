function e = sphere_check()
% A projection called from observe, and a user's method that wraps a built-in one.
p.fields = 3;
p.ensembles = [300,10];
p.ranges = 0.5; p.points = 6; p.steps = 10;
p.qc = {eye(3)};
p.project = @Quadproj;
p.method = @wrapped;
p.initial = @(w,p) [0,0,1]';
p.deriv = @(a,w,p) w;
p.observe{1} = @(a,p) a(3,:);
p.observe{2} = @(a,p) 1 + p.project(0,a,3,p);
p.compare = {@(p) exp(-p.t), @(p) 1};
e = xspde(p);
end

function a = wrapped(a,w,p)
a = MPnproj(a,w,p);
end
