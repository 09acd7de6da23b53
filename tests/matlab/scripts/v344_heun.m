function e = v344_heun()
in.dimension = 2;
in.ranges = [0.5,pi];
in.origin = [0,0];
in.points = [6,33];
in.steps = 40;
in.order = 0;
in.ipsteps = 1;
in.step = @heun;
in.boundaries{2} = [1,1];
in.boundfun = @(a,d,r) reshape([1,2],1,2,1);
in.initial = @(w,r) 1 + r.x/pi + sin(r.x);
in.linear = @(r) r.Dx.^2;
in.da = @(a,w,r) -sin(r.x)*exp(-2*r.t);
in.compare{1} = @(r) 1 + r.x/pi + sin(r.x).*exp(-2*r.t);
e = xspde(in);
end

function a = heun(a,w,r)
k1 = r.da(a,w,r)*r.dtr;
am = r.prop(a + k1,r);
start = r.prop(a,r);
r.t = r.t + r.dtr;
a = (start + am + r.da(am,w,r)*r.dtr)/2;
end
