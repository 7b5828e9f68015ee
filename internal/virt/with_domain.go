package virt

import (
	"context"
	"errors"
	"fmt"
)

// ErrSilent is the cause of a call that outlasted CallLimit.
var ErrSilent = fmt.Errorf("libvirt has not answered for %s", CallLimit)

// WithConn calls use on a connection of its own, whose calls fail once ctx has ended or libvirt has had ample time.
func WithConn(ctx context.Context, use func(*Conn) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, CallLimit, ErrSilent)
	defer cancel()
	conn, err := ConnectWithin(ctx)
	if err == nil {
		defer conn.Close()
		err = conn.Explain(use(conn))
	}
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// WithDomain is WithConn for one domain. For a domain that libvirt does not know, it passes nil.
func WithDomain(ctx context.Context, key string, use func(*Conn, *Domain, State) error) error {
	return withDomain(ctx, (*Conn).Lookup, key, use)
}

// WithNamedDomain is WithDomain for what a person has typed.
func WithNamedDomain(ctx context.Context, key string, use func(*Conn, *Domain, State) error) error {
	return withDomain(ctx, (*Conn).Find, key, use)
}

func withDomain(
	ctx context.Context, find func(*Conn, string) (Domain, error), key string, use func(*Conn, *Domain, State) error,
) error {
	return WithConn(ctx, func(conn *Conn) error {
		domain, err := find(conn, key)
		if errors.Is(err, ErrNoDomain) {
			return use(conn, nil, Off)
		} else if err != nil {
			return err
		}
		state, err := domain.State()
		if err != nil {
			return err
		}
		return use(conn, &domain, state)
	})
}
