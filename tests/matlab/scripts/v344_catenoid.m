function [e] = v344_catenoid
%   Diffusion on a catenoid stays on it.
p.name =       '3D catenoid diffusion';
p.X0 =         [1,0,0]';
p.fields =     3;
p.ranges =     0.1;
p.points =     6;
p.ensembles =  [100,8];
p.iterproj =   4;
p.deriv =      @(a, w, p) w;
p.initial =    @(w, p) p.X0;
p.observe{1} = @(a, p) a(1,:).^2 + a(2,:).^2 - sinh(a(3,:)).^2;
p.observe{2} = @(a, p) sum((p.X0-a).^2,1);
p.function{3} = @(o,p) o{1}.^2;
p.compare =    {@(p) 1, @(p) 2*p.t, @(p) 1};
p.diffplot{2} = 1;
p.olabels =    {'Constraint','\langle R^2 \rangle','Its square'};
p.project =    @Catproj;
p.method =     @MPnproj;
e = xspde(p);
end
