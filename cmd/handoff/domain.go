package main

import (
	"context"
	"errors"
	"fmt"

	"handoff/internal/config"
	"handoff/internal/ownership"
	"handoff/internal/virt"
)

// lockGuest takes a guest's lock, for a change that a move must not meet half way.
func lockGuest(ctx context.Context, uuid string) (*ownership.Lock, error) {
	guests := ownership.Store(config.StateDir)
	if _, err := guests.Load(uuid); err != nil {
		return nil, err
	}
	return guests.Lock(ctx, uuid, ownership.LockTimeout)
}

// withDomain looks a domain up by name or UUID.
func withDomain(key string, use func(*virt.Conn, virt.Domain) error) error {
	_, _ = loadSettings() // If they cannot be read, libvirt's usual socket is tried.
	conn, err := virt.ConnectWithin(context.Background())
	if err != nil {
		return err
	}
	defer conn.Close()
	domain, err := findDomain(conn, key)
	if err != nil {
		return err
	}
	return use(conn, domain)
}

// findDomain says how to see the names, if there is no such domain.
func findDomain(conn *virt.Conn, key string) (virt.Domain, error) {
	domain, err := conn.Find(key)
	if errors.Is(err, virt.ErrNoDomain) {
		err = fmt.Errorf("%w; `virsh list --all` shows this host's domains", err)
	}
	return domain, err
}
