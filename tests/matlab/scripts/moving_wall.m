function e = moving_wall()
% boundfun fills in the cell that it was given at the start.
p.dimensions = 2;
p.origins = [0 0];  p.ranges = [0.5 1];  p.points = [3 7];  p.steps = 12;
p.method = @MP;
p.boundaries{1,2} = [1,1];
p.boundfun = @walls;
p.initial = @(w,p) p.x.^2;
p.deriv = @(a,w,p) 0.5*D2(a,2,p);
p.compare = @(p) p.x.^2 + p.t;
e = xspde(p);
end

function b = walls(~,c,d,p)
if p.t < p.origins(1)
    b = cell(1,2);
    b{1,1} = 0;  b{1,2} = 1;
    return
end
b = p.boundval{c,d};
for side = 1:2
    b{1,side} = b{1,side} + p.t;
end
end
