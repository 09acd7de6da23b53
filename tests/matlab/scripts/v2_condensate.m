% A research script: a truncated Wigner gas in a trap, with the number of atoms as a check.
clear all; close all; clc
here = fileparts(mfilename('fullpath'));
addpath(genpath(fullfile(here,'..','xspde')));
cd(here)
set(0,'DefaultAxesFontSize',14);
tic

global g
g = 0.01;
Natoms = 100;
Nx = 32;  Lx = 12;

in.name = sprintf('1D Bose gas, N = %d',Natoms);
in.dimension = 2;
in.fields = 1;
in.points = [5,Nx];
in.ranges = [0.4,Lx];
in.steps = 10;
in.ensembles = [10,4,1];
in.randoms = [2,0];
in.noises = [0,0];
in.seed = 12;
in.N = Natoms;
in.trap = @(r) 0.5*r.x.^2;
in.spare = @(a,r) oldPotential(a,r);
in.initial = @(v,r) sqrt(r.N)*pi^(-1/4)*exp(-r.x.^2/2) + (v(1,:)+1i*v(2,:))/2;
in.da = @GPE;
in.linear = @(r) 0.5i*r.Dx.^2;
in.observe{1} = @(a,r) xint(abs(a).^2 - 0.5/r.dV,r);
in.observe{2} = @(a,r) xint(abs(a).^2 - 0.5/r.dK,r.dk,r);
in.transforms{2} = [0,1];
in.compare = {@(t,in) in.N + 0*t, @(t,in) in.N + 0*t};
in.olabels = {{'N','(real space)'}, texlabel('N_k')};
in.xlabels = {'t','x'};
in.imagetype = {0,0};

[err,in,data] = xsim(in);
number = squeeze(data{1}{1}(1,1,:,1));
assert(numel(number) == 5 && max(abs(number - number(1))) < 0.01);
colours = distinguishable_colors(3);
figure(1); hold on; box on
plot(linspace(0,in.ranges(1),in.points(1)),number,'Color',colours(1,:),'LineWidth',2);
xlabel('t'); ylabel('N'); print('-depsc','number.eps');
if false
    publishResults(data);
end
toc

function da = GPE(a,~,r)
global g
da = -1i*(r.trap(r) + g*abs(a).^2).*a;
end
