function [e] = v2_wiener()
%   e = V2_WIENER() relaxes a noisy variable, in the style of xSPDE 2.
in.name =       'Relaxation';
in.dimension =  1;
in.ranges =     2;
in.points =     11;
in.steps =      4;
in.ensembles =  [500,8];
in.initial =    @(w,r) 1+0*w;
in.da =         @(a,z,r) -a + z;
in.observe{1} = @(a,~) a;
in.observe{2} = @(a,~) a.^2;
in.olabels =    {'<a>','<a^2>'};
in.compare{1} = @(t,~) exp(-t);
in.compare{2} = @(t,in) 0.5 + 0.5*exp(-2*t);
e = xspde(in);
end
