function slopes = order_scan(varargin)
% Fit the order of three methods from a scan of the step count.
methods = {@Euler,@RK2,@RK4};
counts = 2.^(2:4);
results = struct('name',{},'slope',{});
for m = 1:numel(methods)
    errs = [];
    for n = counts
        [e,~,used] = xsim(decay(methods{m},n));
        errs = [errs, e(4)];  %#ok<AGROW>
        assert(used.steps(1) == n);
    end
    fit = polyfit(log(counts),log(errs),1);
    results(end+1).name = func2str(methods{m});
    results(end).slope = -fit(1);
end
slopes = [results.slope];
for r = results
    fprintf('%-6s order %4.1f\n',r.name,r.slope);
end
try
    assert(all(abs(slopes - [1 2 4]) < 0.2),'scan:order','orders are %s',mat2str(slopes,3));
catch problem
    disp(problem.message); rethrow(problem);
end
xspde(decay(@RK4,50));
end

function p = decay(method,steps)
p = struct('ranges',1,'points',2,'checks',0);
p.method = method;
p.steps = steps;
p.initial = @(~,~) 1;
p.deriv = @(a,~,~) -a;
p.compare = @(p) exp(-p.t);
end
