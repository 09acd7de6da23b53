function [e] = v2_kubo()
%   A phase that diffuses. The file is plotted again under a new title.
close all; clc
format long
in.name =       'Kubo oscillator';
in.ensembles =  [200,8];
in.ranges =     2;
in.points =     11;
in.steps =      2;
in.initial =    @(w,r) 1+0*w;
in.da =         @(a,z,r) 1i*z.*a;
in.olabels =    {'<a_1>'};
in.compare =    {@(t,~) exp(-t/2)};
in.file =       'kubo.mat';
[e,in] =        xsim(in);
in.name =       ['Kubo oscillator, run on ' datestr(now)];
e2 =            xgraph(in.file,in);
fprintf('Largest errors: %e and %e\n',e(1),e2);
assert(e2 > 0 && e2 < 0.1);
end
