function e = negative_roots
% The first field passes through zero, after which its root, logarithm and power are complex.
p.fields = 2;
p.ranges = 2; p.points = 5; p.steps = 400; p.checks = 0;
p.initial = @(w,p) [1.01;0];
p.deriv = @(a,w,p) [-ones(size(a(1,:))); sqrt(a(1,:))];
p.observe = {@(a,p) imag(a(2,:)), @(a,p) imag(log(a(1,:))), @(a,p) imag(a(1,:).^1.5), ...
             @(a,p) max(a(1,:),0)};
past = @(p) max(p.t - 1.01,0);
p.compare = {@(p) 2/3*past(p).^1.5, @(p) pi*(p.t > 1.01), @(p) -past(p).^1.5, ...
             @(p) max(1.01 - p.t,0)};
e = xspde(p);
end
