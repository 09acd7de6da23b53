function [e] = v32_walls()
%   Heat flow between each pair of walls, by finite differences.
in.dimension =     2;
in.points =        [3,21];
in.ranges =        [0.5,pi];
in.origin =        [0,0];
in.steps =         30;
in.fields =        3;
in.boundaries{2} = [1,1;-1,-1;1,-1];
in.initial =       @start;
in.da =            @(a,~,r) xd2(a,2,r);
for k = 1:3
    in.observe{k} = @(a,r) a(k,:);
    in.olabels{k} = ['a_',num2str(k)];
end
in.compare =       {@first, @(t,~) 5-exp(-4*t), @(t,~) exp(-t/4)/sqrt(2)};
in.name =          'Heat equation';
e = xspde(in);
end

function a = start(~,r)
a(1,:) = sin(r.x);
a(2,:) = 5+cos(2*r.x);
a(3,:) = sin(r.x/2);
end

function c = first(t,~)
c = exp(-t);
end
