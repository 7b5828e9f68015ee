package server

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"handoff/internal/config"
	"handoff/internal/link"
	"handoff/internal/owned"
	"handoff/internal/tether"
	"handoff/internal/tether/tunnel"
)

const (
	maxUnauthenticated = 64
	callLimit          = 5 * time.Second
)

// becomeTheServer returns a lock, or nil if another server answers. It waits for one that is starting or ending.
func becomeTheServer(ctx context.Context) (*os.File, error) {
	lock, err := os.OpenFile(filepath.Join(config.RunDir, "tether.lock"), os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	deadline := time.Now().Add(callLimit)
	for time.Now().Before(deadline) && ctx.Err() == nil {
		if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			return lock, nil
		}
		if _, err := tether.Ask(tether.Follow); err == nil {
			return nil, lock.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
	lock.Close()
	return nil, errors.New("another is running, and does not answer")
}

// listen makes the socket in a directory that is root's alone.
func (s *server) listen() (*net.UnixListener, error) {
	if err := owned.Private(config.RunDir).Remove(filepath.Base(tether.Socket)); err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: tether.Socket})
	if err != nil {
		return nil, err
	}
	go func() {
		for s.ctx.Err() == nil {
			if conn, err := listener.AcceptUnix(); err == nil {
				go s.answer(conn)
			} else {
				time.Sleep(10 * time.Millisecond) // The process is out of descriptors, or the listener is closing.
			}
		}
	}()
	return listener, nil
}

func (s *server) answer(conn *net.UnixConn) {
	const descriptorSize = 4
	defer conn.Close()
	if conn.SetDeadline(time.Now().Add(callLimit)) != nil {
		return
	}
	verb, rights := make([]byte, 1), make([]byte, unix.CmsgSpace(descriptorSize))
	_, size, _, _, err := conn.ReadMsgUnix(verb, rights)
	if err != nil {
		return
	}
	switch tether.Verb(verb[0]) {
	case tether.Accept:
		if socket := link.SocketIn(rights[:size]); socket != nil {
			s.acceptTCP(socket)
		}
	case tether.Reload:
		_ = s.reload() // The daemon reports a configuration that cannot be read.
		fallthrough
	case tether.Follow:
		_ = json.NewEncoder(conn).Encode(s.follow()) // The caller reports a broken answer.
	}
}

func (s *server) acceptTCP(socket *net.TCPConn) {
	select {
	case s.unauthenticated <- struct{}{}:
		defer func() { <-s.unauthenticated }()
	default:
		socket.Close()
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, dialLimit)
	defer cancel()
	if t, err := tunnel.AcceptTCP(ctx, socket, s.acceptor()); err == nil {
		s.accept(t)
	}
}
