function e = v344_density()
%   The distribution of a walk, and a few of its paths.
p.name =         'Wiener distribution';
p.points =       3;
p.ranges =       1;
p.ensembles =    [2000,10];
p.initial =      @(v,p) v/2;
p.sig =          @(p) 0.25 + p.t;
p.da =           @(a,w,p) w;
p.observe =      {@(a,p) a, @(a,p) a};
p.binranges{1} = {-3:0.2:3};
p.compare{1} =   @gaussprob;
p.scatters{2} =  5;
p.transverse{1} = 3;
p.legends{1} =   {'Sampled P(x)','Exact P(x)'};
p.xlabels =      {'\tau','x'};
e = xspde(p);
end

function c = gaussprob(p)
c = exp(-(p.r{2}.^2)./(2*p.sig(p)))./sqrt(2*pi*p.sig(p));
end
