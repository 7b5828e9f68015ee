package tether

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/detached"
)

const (
	// Socket is the server's. A caller sends one Verb, and reads until the server hangs up.
	Socket = config.RunDir + "/tether.sock"
	// ServerCommand is the command of Handoff's that runs the server.
	ServerCommand = "serve-tethers"

	callLimit = 4 * time.Second
)

// A Verb is a request to the server, which may be of an earlier release.
type Verb byte

// The verbs.
const (
	// Follow has it follow the records now. The answer is a JSON list of control.Tether.
	Follow Verb = 'f'
	// Reload has it read the configuration again, and then follow the records.
	Reload Verb = 'r'
	// Accept comes with the descriptor of a TCP connection.
	Accept Verb = 'a'
)

var errNoServer = errors.New("the tethers' server is not running; the daemon starts it")

func call(verb Verb, rights []byte) (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: Socket})
	if err != nil {
		return nil, errNoServer
	}
	err = conn.SetDeadline(time.Now().Add(callLimit))
	if err == nil {
		_, _, err = conn.WriteMsgUnix([]byte{byte(verb)}, rights, nil)
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

// Ask returns the server's answer to Follow or Reload.
func Ask(verb Verb) (tethers []control.Tether, err error) {
	conn, err := call(verb, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := json.NewDecoder(conn).Decode(&tethers); err != nil {
		return nil, fmt.Errorf("the tethers' server does not answer: %w", err)
	}
	return tethers, nil
}

// Sync has the server follow the records now, and starts one if that is needed.
func (s Store) Sync() ([]control.Tether, error) {
	tethers, err := Ask(Follow)
	if err == nil || !s.NeedsServer() {
		return tethers, nil // Without records there is nothing to follow.
	}
	// This path stays good when an upgrade replaces the binary.
	if err := detached.Start([]string{"/proc/self/exe", ServerCommand}); err != nil {
		return nil, fmt.Errorf("start the tethers' server: %w", err)
	}
	return Ask(Follow)
}

// PassOn gives the server a copy of a peer's connection. If there is no server, the peer tries again.
func PassOn(conn net.Conn) {
	withSocket, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	raw, err := withSocket.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		if server, err := call(Accept, unix.UnixRights(int(fd))); err == nil {
			server.Close()
		}
	})
}

// List describes every tether that this host knows of, with or without a server. It returns those that
// it could read, along with the errors of the others.
func (s Store) List() ([]control.Tether, error) {
	marks, marksErr := s.Marks()
	homes, homesErr := s.Homes()
	aways, awaysErr := s.Aways()
	tethers, err := Ask(Follow)
	if err != nil {
		tethers = withoutServer(homes, aways, err)
	}
	for _, mark := range marks {
		if !slices.ContainsFunc(tethers, func(t control.Tether) bool { return t.UUID == mark.UUID }) {
			tethers = append(tethers, control.Tether{
				Domain: mark.Domain, UUID: mark.UUID, Side: control.Home, State: control.TetherIdle,
			})
		}
	}
	slices.SortFunc(tethers, func(a, b control.Tether) int {
		return cmp.Or(cmp.Compare(a.Domain, b.Domain), cmp.Compare(a.Peer, b.Peer))
	})
	return append([]control.Tether{}, tethers...), errors.Join(marksErr, homesErr, awaysErr)
}

func withoutServer(homes []Home, aways []Away, cause error) (tethers []control.Tether) {
	add := func(guest Guest, side control.TetherSide, handoff, peer string) {
		tethers = append(tethers, control.Tether{
			Domain: guest.Domain, UUID: guest.UUID, Side: side, Handoff: handoff, Peer: peer,
			State: control.TetherDown, Problem: cause.Error(),
		})
	}
	for _, home := range homes {
		for _, end := range home.Ends {
			add(home.Guest, control.Home, end.Handoff, end.Peer)
		}
	}
	for _, away := range aways {
		add(away.Guest, control.Away, away.Handoff, away.Home)
	}
	return tethers
}
