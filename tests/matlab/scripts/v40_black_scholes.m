function [e] = v40_black_scholes()
%   A share price in Ito's calculus, then the same with a finer step.
p = struct('name','Black-Scholes','ranges',1,'points',6);
p.ensembles = [500,8];
p.noises =    [1,0];
p.method =    @Euler;
p.mu =        0.1;
p.initial =   @(v,p) 1;
p.deriv =     @(a,w,p) p.mu*a + 0.5*a.*w;
p.compare =   @(p) exp(p.mu*p.t);
e =           xspde(p);
p.steps =     2;
p.ranges(1) = 2;
e =           e + xcheck(2,p);
end
