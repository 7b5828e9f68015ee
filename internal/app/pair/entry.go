package pair

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"handoff/internal/configfile"
	"handoff/internal/link"
	"handoff/internal/peers"
)

// An entry is one host among the peers of the other.
type entry struct {
	on, of *host
	// name and address are what the operator has asked for, or "". The usual ones serve for a new peer.
	name, usualName       string
	address, usualAddress string
	nameFlag              string
	// stored is nil unless there is a peer of that name.
	stored *storedPeer
}

// A storedPeer is what `handoff peer list --json` prints in every release.
type storedPeer struct {
	Name        string           `json:"name"`
	Fingerprint link.Fingerprint `json:"fingerprint"`
}

// plan settles the name, and changes nothing.
func (e *entry) plan(ctx context.Context, isForced bool) error {
	list, err := e.on.handoff(ctx, "peer", "list", "--json")
	if err != nil {
		return err
	}
	var known []storedPeer
	if err := json.Unmarshal([]byte(list), &known); err != nil {
		return fmt.Errorf("read the peers of %s: %w", e.on.title, err)
	}
	same := slices.IndexFunc(known, func(p storedPeer) bool { return p.Fingerprint == e.of.fingerprint })
	isKnown := same >= 0
	if isKnown {
		e.usualName = known[same].Name
	}
	e.name = cmp.Or(e.name, e.usualName)
	if err := configfile.CheckName(e.name); err != nil {
		return fmt.Errorf("%w; choose a name with %s", err, e.nameFlag)
	}
	i := slices.IndexFunc(known, func(p storedPeer) bool { return p.Name == e.name })
	if i < 0 && isKnown && !isForced {
		return fmt.Errorf("%s has that host as peer %s already, so no peer was changed. "+
			"Leave out %s, or add --force to give it a second name", e.on.title, e.usualName, e.nameFlag)
	} else if i < 0 {
		return nil
	}
	e.stored = &known[i]
	if e.stored.Fingerprint != e.of.fingerprint && !isForced {
		return fmt.Errorf("%s has a peer named %s with another key, so no peer was changed. "+
			"If that is another host, choose a name with %s. If it is the same host with a new key, add --force",
			e.on.title, e.name, e.nameFlag)
	}
	return nil
}

// isKept reports whether the peer is there already. Its addresses may have been chosen with care.
func (e *entry) isKept() bool {
	return e.stored != nil && e.stored.Fingerprint == e.of.fingerprint && e.address == ""
}

func (e *entry) newAddress() string { return cmp.Or(e.address, e.usualAddress) }

func (e *entry) checkAddress() error {
	if e.stored != nil && e.address == "" {
		return nil
	}
	peer := peers.Peer{Version: configfile.Version, Address: e.newAddress(), Fingerprint: e.of.fingerprint}
	if err := peer.Validate(); err != nil {
		return err
	}
	return peer.CheckAddress()
}

func (e *entry) store(ctx context.Context, out io.Writer) (err error) {
	if e.isKept() {
		fmt.Fprintf(out, "On %s, peer %s is there already.\n", e.on.title, e.name)
		return nil
	}
	address, key := e.newAddress(), e.of.fingerprint.String()
	if e.stored != nil && e.address == "" {
		if _, err := e.on.handoff(ctx, "peer", "set", e.name, "--fingerprint="+key); err != nil {
			return err
		}
		fmt.Fprintf(out, "On %s, peer %s has its new key.\n", e.on.title, e.name)
		return nil
	}
	if e.stored == nil {
		_, err = e.on.handoff(ctx, "peer", "add", e.name, address, key)
	} else {
		_, err = e.on.handoff(ctx, "peer", "set", e.name, "--address="+address, "--fingerprint="+key)
	}
	switch {
	case err != nil && address == peers.NoAddress:
		return fmt.Errorf("%w. A peer that cannot be dialled needs Handoff 0.3.0 or later on both hosts", err)
	case err != nil:
		return err
	case address == peers.NoAddress:
		fmt.Fprintf(out, "On %s, peer %s has no address, and does the dialling.\n", e.on.title, e.name)
	default:
		fmt.Fprintf(out, "On %s, peer %s is at %s.\n", e.on.title, e.name, address)
	}
	return nil
}
