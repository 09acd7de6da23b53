function [e] = v32_soliton()
in.name =      'Bright soliton';
in.dimension = 2;
in.ranges =    [1,30];
in.points =    [5,128];
in.steps =     10;
in.initial =   @(v,r) sech(r.x);
in.da =        @(a,~,r) 1i*a.*(conj(a).*a);
in.linear =    @(r) 0.5*1i*(r.Dx.^2-1.0);
in.observe{1} = @(a,r) xint(abs(a).^2,r);
in.observe{2} = @(a,r) xint(abs(xd(a,r.Dx,r)).^2,r);
in.observe{3} = @(a,r) xave(r.x.*a(1,:),r);
in.compare{1} = @(t,~) 2+0*t;
in.compare{2} = @(t,~) 2/3+0*t;
in.compare{3} = @(t,~) 0*t;
in.pdimension = {1,1,1};
e = xspde(in);
end
