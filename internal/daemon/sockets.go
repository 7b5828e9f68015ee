package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"handoff/internal/config"
)

// listenUnix replaces any socket that a dead daemon left. Its directory is root's
// alone, so there is no moment at which another user could connect.
func listenUnix(path string) (net.Listener, error) {
	os.Remove(path)
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	return listener, os.Chmod(path, 0o600)
}

// syncSockets gives each peer a socket. The caller holds d.mu.
func (d *Daemon) syncSockets() (err error) {
	for peer, closeSocket := range d.sockets {
		if !slices.Contains(d.settings.Peers, peer) {
			closeSocket()
			delete(d.sockets, peer)
		}
	}
	for _, peer := range d.settings.Peers {
		if d.sockets[peer] == nil {
			err = errors.Join(err, d.openSocket(peer))
		}
	}
	return err
}

func (d *Daemon) openSocket(peer config.Peer) error {
	listener, err := listenUnix(config.PeerSocket(peer.Name))
	if err != nil {
		return err
	}
	ctx, end := context.WithCancelCause(d.ctx)
	context.AfterFunc(ctx, func() { listener.Close() })
	d.sockets[peer] = func() {
		end(fmt.Errorf("peer %s was removed", peer.Name))
		listener.Close() // now, for a new socket may take its path
	}
	d.running.Go(func() {
		for ctx.Err() == nil {
			if conn, err := listener.Accept(); err == nil {
				d.running.Go(func() { d.host.ServeLibvirt(ctx, peer.Name, conn) })
			} else {
				time.Sleep(10 * time.Millisecond) // out of descriptors, or closing
			}
		}
	})
	return nil
}
