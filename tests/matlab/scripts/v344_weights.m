function e = v344_weights()
% The last component is the log-weight, which tilts a unit Gaussian to a mean of t.
in.fields     = 2;
in.ensembles  = [2000,10];
in.ranges     = 0.5;
in.points     = 3;
in.thresholdw = 1e-6;
in.errorchecks = 1;
in.initial    = @(v,r) [v(1,:);0*v(1,:)];
in.da         = @(a,w,r) [0*a(1,:);a(1,:)];
in.observe    = @(a,r) a(1,:);
in.compare    = @(r) r.t;
e = xspde(in);
end
