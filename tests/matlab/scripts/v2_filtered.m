function e = v2_filtered()
% Filtered noise is a copy of the plain noise, and the sample index varies fastest.
in.dimension = 2;
in.fields    = 2;
in.noises    = [1,1];
in.ranges    = [1,7];
in.points    = [3,8];
in.ensembles = [6,2];
in.nfilter   = @(r) 3 + 0*r.kx;
in.initial   = @(w,r) [r.x; 3*r.x];
in.da        = @(a,w,r) [w(1,:); w(2,:)];
in.observe{1} = @(a,r) a(2,:) - 3*a(1,:);
in.observe{2} = @position;
in.compare{1} = @(t,in) 0*t;
in.compare{2} = @(t,in) 0*t;
e = xspde(in);
end

function o = position(~,r)
x = reshape(r.x,r.d.r);
o = reshape(x - x(1,1,:),1,r.nlattice);
end
