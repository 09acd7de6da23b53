function e = five_ends()
% Rows of an initial field set one by one, a flat linear term, and then an empty one.
p.dimensions = 2; p.fields = 3;
p.points = [3,17]; p.ranges = [1,pi]; p.origins = [0,0];
p.boundaries{1,2} = [1,1;-1,-1;1,-1];
p.initial = @modes;
p.linear = @spread;
p.compare = @(p) modes(0,p).*exp(-[1;2;3/4].*p.t);
q = p;
q.linear = @(p) [];
q.transfer = @(~,~,p) modes(0,p);
q.compare = @(p) modes(0,p);
e = xspde(p,q);
end

function a = modes(~,p)
a(1,:,:) = sin(p.x);
a(2,:,:) = cos(p.x);
a(3,:,:) = sin(p.x/2);
end

function L = spread(p)
second = p.Dx.^2;
for k = 1:3
    L(k,:) = k*second(:);
end
end
