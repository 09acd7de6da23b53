function [e] = v2_gain()
%   Loss, then gain, each with its quantum noise.
in.name =       'Loss with noise';
in.ranges =     2;
in.points =     11;
in.steps =      2;
in.noises =     [2,0];
in.ensembles =  [100,16,1];
in.initial =    @(w,~) (w(1,:)+1i*w(2,:))/sqrt(2);
in.da =         @(a,w,r) -a + w(1,:)+1i*w(2,:);
in.observe{1} = @(a,~) a.*conj(a);
in.olabels =    {'|a|^2'};
in.compare =    {@(t,~) 1+0*t};
in2 =           in;
in2.steps =     4;
in2.origin =    in.ranges;
in2.name =      'Gain with noise';
in2.da =        @(a,w,r) a + [1,1i]*w;
in2.compare =   {@(t,in) 2*exp(2*(t-in.origin(1)))-1};
input =         {in,in2};
e =             xspde(input);
end
