function [e] = v32_cavity()
%   The vacuum that enters a cavity leaves it as vacuum.
in.name =       'Input and output spectra';
in.points =     81;
in.steps =      2;
in.ranges =     20;
in.fields =     [1,2];
in.noises =     2;
in.ensembles =  [40,10];
in.initial =    @(w,~) (w(1,:)+1i*w(2,:))/2;
in.da =         @(a,w,r) -a(1,:)+sqrt(2)*a(2,:);
in.define =     @(a,w,r) [(w(1,:)+1i*w(2,:))/2; sqrt(2)*a(1,:)-(w(1,:)+1i*w(2,:))/2];
T =             @(r) 2.*pi/r.ranges(1);
in.observe{1} = @(a,r) T(r)*a(1,:).*conj(a(1,:));
in.observe{2} = @(a,r) T(r)*a(2,:).*conj(a(2,:));
in.observe{3} = @(a,r) T(r)*a(3,:).*conj(a(3,:));
in.transforms = {1,1,1};
in.olabels =    {'|a(\omega)|^2','|a_{in}(\omega)|^2','|a_{out}(\omega)|^2'};
in.compare =    {@(w,~) 1./(1+w.^2), @(w,~) 0.5+0*w, @(w,~) 0.5};
e = xspde(in);
end
