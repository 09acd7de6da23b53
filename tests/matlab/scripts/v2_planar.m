function [e] = v2_planar()
%   Noise grows in a plane, once from plain and once from filtered rows.
in.name =       'Planar noise growth';
in.dimension =  3;
in.fields =     2;
in.ranges =     [1,5,5];
in.points =     [3,6,6];
in.steps =      2;
in.step =       @xMP;
in.noises =     [2,2];
in.ensembles =  [10,4,2];
in.initial =    @Initial;
in.da =         @Da;
in.linear =     @Linear;
in.observe{1} = @(a,r) xint(a(1,:).*conj(a(1,:)),r);
in.observe{2} = @(a,r) xint(a(2,:).*conj(a(2,:)),r.dk,r);
in.observe{3} = @(a,r) xave(real(a(1,:).*conj(a(2,:))));
in.transforms = {[0,0,0],[0,1,1],[0,1,1]};
in.olabels{1} = '<|a_1(x)|^2>';
in.olabels{2} = '<|a_2(k)|^2>';
in.olabels{3} = '<<a_1(k)a^*_2(k)>>';
in.compare{1} = @(t,in) [1+t]*in.nspace;
in.compare{2} = @(t,in) [1+t]*in.nspace;
in.compare{3} = @(t,in) 0;
in.images =     [4,2,0];
in.transverse = [2,2,0];
in.pdimension = [4,1,1];
e = xspde(in);
end

function a0 = Initial(w,r)
a0(1,:) = (w(1,:)+1i*w(2,:))/sqrt(2);
a0(2,:) = (w(3,:)+1i*w(4,:))/sqrt(2);
end

function da = Da(a,w,r)
da(1,:) = (w(1,:)+1i*w(2,:))/sqrt(2);
da(2,:) = (w(3,:)+1i*w(4,:))/sqrt(2);
end

function L = Linear(r)
lap = r.Dx.^2+r.Dy.^2;
L(1,:) = 1i*0.5*lap(:);
L(2,:) = 1i*0.5*lap(:);
end
