package daemon

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"handoff/internal/config"
	"handoff/internal/owned"
	"handoff/internal/peerlink"
	"handoff/internal/peers"
)

// listenUnix replaces any socket that a dead daemon left. Its directory is root's
// alone, so there is no moment at which another user could connect.
func listenUnix(network, path string) (net.Listener, error) {
	if err := owned.Private(filepath.Dir(path)).Remove(filepath.Base(path)); err != nil {
		return nil, err
	}
	listener, err := net.Listen(network, path)
	if err != nil {
		return nil, err
	}
	return listener, os.Chmod(path, 0o600)
}

// syncSockets gives each peer a socket. The caller holds d.mu.
func (d *Daemon) syncSockets() (err error) {
	for name, closeSocket := range d.sockets {
		if _, isPeer := d.settings.PeerNamed(name); !isPeer {
			closeSocket()
			delete(d.sockets, name)
		}
	}
	for _, peer := range d.settings.Peers {
		if d.sockets[peer.Name] == nil {
			err = errors.Join(err, d.openSocket(peer))
		}
	}
	return err
}

func (d *Daemon) openSocket(peer peers.Peer) error {
	listener, err := listenUnix("unix", config.PeerSocket(peer.Name))
	if err != nil {
		return err
	}
	d.sockets[peer.Name] = func() { listener.Close() }
	d.accept(listener, func(conn net.Conn) { d.host.ServeLibvirt(d.ctx, peer.Name, conn) })
	return nil
}

// accept serves a listener's connections until it is closed, or the daemon ends.
func (d *Daemon) accept(listener net.Listener, serve func(net.Conn)) {
	d.running.Go(func() {
		defer context.AfterFunc(d.ctx, func() { listener.Close() })()
		for {
			switch conn, err := listener.Accept(); {
			case err == nil:
				d.running.Go(func() { serve(conn) })
			case errors.Is(err, net.ErrClosed):
				return
			default:
				time.Sleep(10 * time.Millisecond) // The process may be out of descriptors for a while.
			}
		}
	})
}

func (d *Daemon) serveRoute() error {
	listener, err := listenUnix("unix", config.RouteSocket)
	if err == nil {
		d.accept(listener, func(conn net.Conn) { d.host.ServeLibvirt(d.ctx, "", conn) })
	}
	return err
}

func (d *Daemon) serveLinks() error {
	listener, err := listenUnix(peerlink.Network, peerlink.Socket)
	if err == nil {
		d.accept(listener, d.links.ServeCommand)
	}
	return err
}
