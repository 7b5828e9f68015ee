# A desktop with a 32 GiB disk: a window manager, a panel, an editor and a busy terminal.
packages="xvfb x11-utils dbus-x11 xfwm4 xfce4-panel xfce4-terminal thunar mousepad fonts-dejavu-core"
size=32G

install() { :; }

export DISPLAY=:0 NO_AT_BRIDGE=1 HOME=/root

start() {
	Xvfb :0 -screen 0 1280x800x24 -extension GLX &
	until xwininfo -root; do sleep 1; done
	eval "$(dbus-launch --sh-syntax)"
	xfwm4 --compositor=off &
	xfce4-panel &
	thunar /usr/share &
	mousepad /usr/share/common-licenses/GPL-3 &
	xfce4-terminal -x top -d 2 &
}

check() {
	for window in Mousepad Thunar Terminal; do
		until xwininfo -root -tree | grep -q $window; do sleep 1; done
	done
}
