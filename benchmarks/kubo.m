function [e, data, p] = kubo(batches)
% The benchmarks' Kubo oscillator, as an xSPDE script.
p.ranges = 5;
p.points = 101;
p.ensembles = [8000, 1, batches];
p.checks = 0;
p.method = @MP;
p.initial = @(v, p) 1;
p.deriv = @(a, w, p) 1i * w .* a;
p.observe = @(a, p) real(a);
[e, data, p] = xspde(p);
end
