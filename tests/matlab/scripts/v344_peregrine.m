function e = v344_peregrine()
%   A Peregrine wave, held to the exact values at both ends.
p.dimensions =    2;
p.noises =        1;
p.order =         0;
p.ranges =        [1,6];
p.origins =       [-0.5,-3];
p.points =        [5,49];
p.steps =         25;
p.method =        @MP;
p.boundaries{2} = [1,1];
p.boundfun =      @boundval;
p.initial =       @(~,p) per(p.x,p.origins(1));
p.deriv =         @(a,~,p) 1i*a.*(conj(a).*a);
p.linear =        @(p) 0.5*1i*p.Dx.^2;
p.observe{1} =    @(a,p) abs(a(1,:)).^2;
p.compare{1} =    @(p) abs(per(p.x,p.t)).^2;
p.olabels =       {'|a|^2'};
p.name =          'Peregrine solution';
e = xspde(p);
end

function a = per(x,t)
a = exp(1i*t).*(4*(1+2*1i*t)./(1+4.*(t.^2+x.^2))-1);
end

function bound = boundval(~,~,p)
bound(1,1,1) = per(p.origins(2),p.t);
bound(1,2,1) = per(p.origins(2)+p.ranges(2),p.t);
end
