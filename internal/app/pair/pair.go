// Package pair makes two hosts peers of each other. It runs on each the commands that an operator would: here
// directly, and on the other host over ssh.
package pair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"

	"handoff/internal/configfile"
	"handoff/internal/peers"
)

// Options are the arguments of `handoff pair`.
type Options struct {
	// Destination is [USER@]HOST, as ssh takes it.
	Destination string
	// Name and Address are the other host's here. OwnName and OwnAddress are this host's there. Each may be "".
	Name, Address, OwnName, OwnAddress string
	// Force lets a name that has another key take the new one.
	Force bool
	// Binary is the path of this program.
	Binary string
	Out    io.Writer
	// AskPassword asks the operator for sudo's password. It is nil without a terminal.
	AskPassword func(prompt string) (string, error)
}

// Run changes neither host's peers unless both can take the other.
func Run(ctx context.Context, o Options) error {
	if err := o.check(); err != nil {
		return err
	}
	remote, err := openSSH(ctx, o.Destination)
	if err != nil {
		return err
	}
	defer remote.close()
	there := &host{title: o.Destination, shell: remote.run}
	here := &host{title: "this host", shell: runLocally, binary: o.Binary}
	for _, h := range []*host{there, here} {
		if err := h.prepare(ctx, o.AskPassword); err != nil {
			return err
		}
	}
	if here.fingerprint == there.fingerprint {
		return fmt.Errorf("%s has this host's own key. If it is another host, which was cloned from this one, "+
			"remove /etc/handoff/key.pem there and restart its daemon", o.Destination)
	}
	return o.join(ctx, here, there, remote.hostName)
}

func (o Options) check() error {
	if o.Destination == "" || strings.HasPrefix(o.Destination, "-") {
		return fmt.Errorf("%q is not [USER@]HOST", o.Destination)
	}
	for _, name := range []string{o.Name, o.OwnName} {
		if err := configfile.CheckName(name); name != "" && err != nil {
			return err
		}
	}
	return nil
}

// join takes the name or the address by which ssh reaches the other host.
func (o Options) join(ctx context.Context, here, there *host, sshHost string) error {
	entries := []*entry{
		{on: here, of: there, name: o.Name, usualName: o.nameOf(there), nameFlag: "--name", address: o.Address},
		{on: there, of: here, name: o.OwnName, usualName: here.hostName, nameFlag: "--own-name", address: o.OwnAddress},
	}
	for _, e := range entries {
		if err := e.plan(ctx, o.Force); err != nil {
			return err
		}
	}
	for _, h := range []*host{there, here} {
		if err := h.startDaemon(ctx, o.Out); err != nil {
			return err
		}
	}
	entries[0].usualAddress = net.JoinHostPort(sshHost, there.port)
	entries[1].usualAddress = peers.NoAddress
	if isOwnAddress(there.sshClient) {
		entries[1].usualAddress = net.JoinHostPort(there.sshClient, here.port)
	}
	if err := cmp.Or(entries[0].checkAddress(), entries[1].checkAddress()); err != nil {
		return err
	}
	if entries[0].newAddress() == peers.NoAddress && entries[1].newAddress() == peers.NoAddress {
		return errors.New("one of the two hosts needs an address; give this host's with --own-address")
	}
	// The other host goes first, so that it does not refuse this one's first connection.
	for _, e := range slices.Backward(entries) {
		if err := e.store(ctx, o.Out); err != nil {
			return err
		}
	}
	if err := errors.Join(here.examine(ctx, o.Out), there.examine(ctx, o.Out)); ctx.Err() != nil {
		return errors.New("the keys are exchanged, but the checks were interrupted; run `handoff doctor` on both hosts")
	} else if err != nil {
		return err
	}
	move := "handoff move DOMAIN " + entries[0].name
	if here.sudo != "" {
		move = "sudo " + move
	}
	fmt.Fprintf(o.Out, "\nThe hosts are paired. To move a guest, run:\n\n  %s\n", move)
	return nil
}

// nameOf goes by what the operator has typed, unless that is an address.
func (o Options) nameOf(there *host) string {
	typed := o.Destination[strings.LastIndex(o.Destination, "@")+1:]
	label, _, _ := strings.Cut(typed, ".")
	if _, err := netip.ParseAddr(typed); err == nil || configfile.CheckName(label) != nil {
		return there.hostName
	}
	return label
}

// isOwnAddress is false for the address of a NAT or a jump host on the way.
func isOwnAddress(text string) bool {
	address := net.ParseIP(text)
	own, _ := net.InterfaceAddrs() // Without them this host is paired as one that cannot be dialled, which works too.
	return !address.IsLoopback() && slices.ContainsFunc(own, func(each net.Addr) bool {
		network, isIP := each.(*net.IPNet)
		return isIP && network.IP.Equal(address)
	})
}
