#!/bin/sh
# This stands in for each program that pairing runs, by the name that it is linked to.
# A host is the directory $SITE/$HOST, whose files say how it behaves.
host=$SITE/$HOST
case ${0##*/} in
ssh)
	for argument; do command=$argument; done
	case "$*" in
	-G*) echo 'hostname there.example.org' ;;
	*'-O exit'*) ;;
	*) echo 'Welcome!' && HOST=there SSH_CONNECTION='198.51.100.7 40000 192.0.2.1 22' sh -c "$command" ;;
	esac
	;;
id) cat "$host/uid" ;;
uname) echo "$HOST.example.org" ;;
systemctl) exit 1 ;;
sudo)
	if [ "$1" = -S ]; then
		read -r password && [ "$password" = "$(cat "$host/password")" ] || { echo 'Sorry, try again.' >&2 && exit 1; }
		shift 4
	else
		[ ! -e "$host/password" ] || { echo 'sudo: a password is required' >&2 && exit 1; }
		shift
	fi
	UNDER_SUDO=1 exec "$@"
	;;
handoff)
	[ "$(cat "$host/uid")" = 0 ] || [ -n "$UNDER_SUDO" ] || { echo 'handoff: run this as root' >&2 && exit 1; }
	case "$*" in
	id) cat "$host/key" ;;
	'peer list --json') cat "$host/peers" ;;
	'status --json') echo '{"listen": "[::]:7461"}' ;;
	doctor) echo 'ok' && [ ! -e "$host/problem" ] ;;
	peer*) echo "$*" >>"$host/changes" ;;
	esac
	;;
esac
