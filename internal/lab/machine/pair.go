// Package machine runs two whole Debian hosts, each with its own kernel, systemd and
// security module. QEMU emulates AMD's virtualisation for them, so they have a working
// KVM wherever the lab runs. They show behaviour, and not speed.
//
// Each machine is a QEMU process on one of the lab's two hosts. It reaches the other
// across the lab's link, and ends with the lab.
package machine

import (
	"errors"

	"golang.org/x/sync/errgroup"

	"handoff/internal/lab"
)

// Security is the security module with which a machine boots.
type Security string

// These are the kernel's names for them.
const (
	AppArmor Security = "apparmor"
	SELinux  Security = "selinux"
)

// A Pair is two machines and the link between them.
type Pair struct {
	A, B *Machine
	Link *lab.Link

	lab *lab.Lab
}

// Start boots two new machines, which have libvirt and no Handoff. Close takes them down.
func Start(security Security) (*Pair, error) {
	// The machines need a QEMU whose emulated processor can run KVM.
	newest := lab.Cache("newest")
	l, err := lab.Start(lab.Options{RootA: newest, RootB: newest})
	if err != nil {
		return nil, err
	}
	p := &Pair{A: newMachine(l, l.A, 1, security), B: newMachine(l, l.B, 2, security), Link: l.Link, lab: l}
	if err := p.Each(p.setUp); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Pair) setUp(m *Machine) error {
	if err := m.route(p.Other(m)); err != nil {
		return err
	}
	if err := m.createDisks(); err != nil {
		return err
	}
	return m.PowerOn()
}

// Machines returns A and B.
func (p *Pair) Machines() []*Machine { return []*Machine{p.A, p.B} }

// Other returns the machine that m is not.
func (p *Pair) Other(m *Machine) *Machine {
	if m == p.A {
		return p.B
	}
	return p.A
}

// Each does something on both machines at once.
func (p *Pair) Each(do func(*Machine) error) error {
	var both errgroup.Group
	for _, m := range p.Machines() {
		both.Go(func() error { return do(m) })
	}
	return both.Wait()
}

// Close ends both machines and removes their disks.
func (p *Pair) Close() error {
	for _, m := range p.Machines() {
		m.logOut()
	}
	return p.lab.Close()
}
