p.dimensions = 3;
p.points = [3,8,8];
p.ranges = [1,2*pi*7/8,2*pi*7/8];
p.steps = 20;
