"""Names that are not translated: those that are skipped, and those refused with a reason."""

from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


FIGURE_COMMANDS = _words(
    """figure plot plot3 semilogx semilogy loglog errorbar scatter scatter3 bar barh stairs stem
    area fill line patch hist histogram surf surfc mesh contour contourf pcolor image imagesc imshow
    quiver quiver3 waterfall polarplot fplot sphere subplot tiledlayout nexttile axes axis gca gcf
    groot hold grid box xlabel ylabel zlabel title sgtitle subtitle legend text annotation xlim ylim
    zlim clim caxis xticks yticks xticklabels yticklabels xline yline yyaxis colorbar colormap
    shading view camlight lighting daspect pbaspect set get clf cla shg drawnow print saveas savefig
    exportgraphics fontsize linkaxes rectangle waitbar getframe movie
    meshc surfl contour3 ezplot fsurf fcontour plotyy polar comet bar3 pie slice isosurface
    streamline clabel light material camproj rotate3d zoom orient findobj findall uicontrol openfig
    hgsave hgexport export_fig matlab2tikz imwrite movegui colororder jet parula hsv hot cool gray
    bone copper turbo lines xtickangle xtickformat ytickformat zticks animatedline addpoints"""
)
WITHOUT_EFFECT = _words(
    """clc close format more pause beep home diary profile echo addpath rmpath pkg parpool gcp
    maxNumCompThreads narginchk nargoutchk validateattributes dbstop dbclear genpath savepath rehash
    matlabpool parcluster opengl feature pack who whos ver snapnow commandwindow workspace sound
    fflush graphics_toolkit page_screen_output cd"""
)

# These are translated where they stand, and are not functions of the library.
SPECIAL = _words("nargin nargout varargin save clear clearvars mfilename")

_RUNS_CODE = (
    "runs text as code or a command of the system, which is refused. Write it out in the script"
)
_REFUSED = {
    _RUNS_CODE: (
        "eval evalc evalin assignin system unix dos shell_cmd popen popen2 exec perl python pyrun "
        "pyrunfile run source str2func str2num inline builtin mex javaMethod javaObject calllib "
        "loadlibrary web urlread urlwrite webread websave webwrite setenv getenv"
    ),
    "changes files or folders, which is refused. Do that outside the script": (
        "delete rmdir movefile copyfile"
    ),
    "waits for the keyboard, which a run cannot do. Make the value an argument and use --set": (
        "input keyboard menu inputdlg uigetfile ginput"
    ),
    "is not in xSPDE 4.21. Write out the state's amplitudes": "Mkcoherent mkcoherent",
    "belongs to xSPDE's phase-space toolbox, so it needs phase to be set": "Kn Nm Pn K1 Km",
    "is from an older toolbox. Use phase, as in xSPDE 4.21": "xqgaussian Gaussian xqsim",
    "is xSPDE 3's forward-backward method. Rewrite the problem with fieldsb": "MPfb Eulerfb",
    "has no counterpart in xSPDE 4. Use the parameter binranges": "xbin",
    "makes numbers that are not doubles, which is not supported. Use round or leave it out": (
        "single int8 int16 int32 int64 uint8 uint16 uint32 uint64 cast"
    ),
    "is not supported. Use full arrays": "gpuArray",
    "is symbolic, which is not supported. Write out the formula": (
        "sym syms vpa subs matlabFunction"
    ),
    "is not supported. Use a struct or a cell array": "table containers inputParser dictionary",
}
REFUSALS = {name: reason for reason, names in _REFUSED.items() for name in names.split()}


def is_missing(name: str) -> bool:
    """Tell whether a name that is not the script's own is neither translated nor skipped."""
    return not any(name in known for known in (FUNCTIONS, SPECIAL, FIGURE_COMMANDS, WITHOUT_EFFECT))


def runs_code(name: str) -> bool:
    """Tell whether a function is refused even where it might never be called."""
    return REFUSALS.get(name) == _RUNS_CODE


def is_passed_over(call: s.SyntaxNode) -> bool:
    """Tell whether a statement only draws, or only sets up MATLAB's own session."""
    name, arguments = s.called_name(call), s.arguments_of(call)
    if name == "delete":
        return len(arguments) == 1 and s.called_name(arguments[0]) in ("gcp", "gcf")
    return name in FIGURE_COMMANDS or name in WITHOUT_EFFECT
