function e = two_species()
% Flat rows, a matrix acting on them, a mask and helper files, on a plane.
shared_grid
p.fields = 2;
p.ensembles = 3;
p.Mixing = [-1 1; 1 -1];
p.initial = @(v,p) cat(1,1 + ripple(p),1 - ripple(p));
p.linear = @(p) 0.1*(p.Dx.^2 + p.Dy.^2);
p.deriv = @exchange;
p.observe{1} = @(a,p) a(1,:) + a(2,:);
p.observe{2} = @(a,p) a(1,:,:,:) - a(2,:,:,:);
p.compare{1} = @(p) 2;
p.compare{2} = @(p) 2*ripple(p).*exp(-2.5*p.t);
e = xspde(p);
end

function da = exchange(a,~,p)
sz = size(a);
a(a < -5) = 0;
da = reshape(p.Mixing*reshape(a,2,[]),sz);
end
