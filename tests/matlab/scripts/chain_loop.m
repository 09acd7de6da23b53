function [e,data] = chain_loop(N,J)
% A ring of modes, with the derivative filled in a loop.
if nargin < 1, N = 4; end
if nargin < 2 || isempty(J)
    J = 0.5;   % hopping
end
p.fields = N;
p.N = N;  p.J = J;
p.noises = 2*N;
p.ensembles = [200,10];
p.ranges = 1;  p.points = 5;  p.steps = 5;
p.initial = @(v,p) (v(1:p.N,:) + 1i*v(p.N+1:end,:))/2;
p.deriv = @hop;
for k = 1:N
    p.observe{k} = @(a,p) abs(a(k,:)).^2;
    p.olabels{k} = ['n_',num2str(k)];
    p.compare{k} = @(p) 0.5;
end
[e,data] = xspde(p);
end

function da = hop(a,w,p)
da = zeros(size(a));
for j = 1:p.N
    left = mod(j-2,p.N) + 1;  right = mod(j,p.N) + 1;
    da(j,:) = 1i*p.J*(a(left,:) + a(right,:)) - a(j,:) + (w(j,:) + 1i*w(j+p.N,:))/sqrt(2);
end
end
