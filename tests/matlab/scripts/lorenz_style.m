%% Scalars picked out of one path, matrix operators, and a preallocated result
clear all; close all; clc
global GAMMA
GAMMA = 0.5;
lambda = 2;
p.name = "Damped " + "rotation";
p.fields = 3;
p.lambda = lambda;
p.ranges = 2; p.points = 9; p.steps = 10;
p.initial = @(w,p) [1 0 1];
p.deriv = @rotation;
p.observe{1} = @(a,p) a(1)^2 + a(2)^2;
p.observe{2} = @(a,p) a'*a;
p.observe{3} = @(a,p) norm(a(1:2));
p.compare{1} = @(p) exp(-p.t);
p.compare{2} = @(p) exp(-p.t) + 1./(1 + p.t).^2;
p.compare{3} = @(p) exp(-p.t/2);
[e,data,p] = xspde(p);
figure(7); hold on
h = plot(p.xk{1}{1},data{1}{1}(1,:,1),'k--'); h.LineWidth = 2;
xlabel('t'); set(gca,'FontSize',14)

function da = rotation(a,~,p)
global GAMMA
da = zeros(3,1);
da(1) = p.lambda*a(2) - GAMMA*a(1);
da(2) = -p.lambda*a(1) - GAMMA*a(2);
da(3) = -a(3)^2;
end
