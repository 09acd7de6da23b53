function e = matrix_linear()
% Two coupled modes in the style of xSPDE 3.44, with a matrix for the linear part.
p.fields     = 2;
p.ranges     = 2;
p.points     = 5;
p.ensembles  = [8,2];
p.Gain       = 0.3;
p.linear     = @(p) [-1,0.4;-0.4,-0.5];
p.initial    = @(v,p) [1;0] + 0.1*v;
p.da         = @(a,w,p) p.Gain*sqrt(1 + a.^2).*w;
p.observe{1} = @(a,p) a(1,:);
e = xsim(p);
end
