function e = nested_pulse(area)
    arguments
        area (1,1) double = pi
    end
    width = 0.5;
    p.fields = 2;
    p.ranges = 1; p.points = 5; p.steps = 20;
    p.initial = @(~,~) [1;0];
    p.deriv = @rabi;
    p.observe = @(c,~) abs(c(2,:)).^2;
    p.compare = @(p) sin(area*min(p.t/width,1)/2 - sin(2*pi*min(p.t/width,1))*area/(4*pi)).^2;
    e = xspde(p);

    function dc = rabi(c,~,p)
        if p.t < width
            drive = 2*area/width*sin(pi*p.t/width)^2;
        else
            drive = 0;
        end
        H = zeros(2);
        H(1,2) = drive/2;  H(2,1) = drive/2;
        dc = -1i*H*c;
    end
end
