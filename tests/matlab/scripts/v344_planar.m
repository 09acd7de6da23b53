function [e] = v344_planar()
p.name =       'Planar noise growth';
p.dimensions = 3;
p.fields =     2;
p.ranges =     [1,5,5];
p.points =     [3,6,6];
p.noises =     [2,2];
p.ensembles =  [10,4,2];
p.print =      0;
p.initial =    @Initial;
p.deriv =      @Da;
p.linear =     @Linear;
p.observe{1} = @(a,p) Int(a(1,:).*conj(a(1,:)),p);
p.observe{2} = @(a,p) Int(a(2,:).*conj(a(2,:)),p.dk,p);
p.observe{3} = @(a,p) real(Ave(a(1,:).*conj(a(2,:)),p));
p.transforms = {[0,0,0],[0,1,1],[0,1,1]};
p.compare =    {@(p) [1+p.t]*p.nspace, @(p) [1+p.t]*p.nspace, @(p) 0.0};
e = xspde(p);
end

function a0 = Initial(w,~)
a0(1,:,:) = (w(1,:,:)+1i*w(2,:,:))/sqrt(2);
a0(2,:,:) = (w(3,:,:)+1i*w(4,:,:))/sqrt(2);
end

function da = Da(~,w,~)
da(1,:) = (w(1,:)+1i*w(2,:))/sqrt(2);
da(2,:) = (w(3,:)+1i*w(4,:))/sqrt(2);
end

function L = Linear(p)
lap = p.Dx.^2+p.Dy.^2;
L(1,:,:) = 1i*0.5*lap;
L(2,:,:) = 1i*0.5*lap;
end
