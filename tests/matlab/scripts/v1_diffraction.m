function [e] = v1_diffraction()
%   e = V1_DIFFRACTION() spreads a Gaussian beam in two transverse dimensions.
cd .
in.name =       'Gaussian diffraction';
in.dimension =  3;
in.points =     [5,25,25];
in.ranges =     [10,14,14];
in.initial =    @(v,r) exp(-0.5*(r.x.^2+r.y.^2));
in.da =         @(a,~,~) zeros(size(a));
in.linear =     @(D,r) 1i*0.05*(D.x.^2+D.y.^2);
in.observe =    {@(a,~) a.*conj(a), @(a,r) xint(a.*conj(a),r.dx,r)};
in.olabels =    {'|a(x)|^2','\int |a|^2 dx'};
in.file =       'beam.h5';
in.images =     4;
in.imagetype =  1;
in.transverse = 2;
in.headers =    1;
in.compare{1} = @(t,~) [1+(t/10).^2].^(-1);
in.compare{2} = @(t,in) pi+0*t;
[e,in] =        xsim(in);
e =             e+xgraph('',in);
end
