function [e] = v2_equilibrium()
%   The spectrum of a damped mode in equilibrium is a Lorentzian.
in.name =       'Equilibrium spectrum';
in.points =     161;
in.ranges =     40;
in.noises =     [2,0];
in.ensembles =  [40,10,1];
in.initial =    @(w,~) (w(1,:)+1i*w(2,:))/sqrt(2);
in.da =         @(a,w,r) -a + w(1,:)+1i*w(2,:);
in.observe{1} = @(a,~) a.*conj(a);
in.observe{2} = @(a,r) a.*conj(a)/r.ranges(1);
in.transforms = {0,1};
in.olabels =    {'|a(t)|^2', '|a(\omega)|^2'};
in.compare =    {@(t,~) 1.+0*t, @(w,~)1./(pi*(1+w.^2))};
e = xspde(in);
end
