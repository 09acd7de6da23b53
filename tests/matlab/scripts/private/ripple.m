function r = ripple(p)
r = 0.5*cos(p.x).*sin(2*p.y);
