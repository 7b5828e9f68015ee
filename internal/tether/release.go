package tether

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

const (
	// A guest's network manager may overlook a shorter loss of its link.
	linkDownTime  = 2 * time.Second
	clearingLimit = 30 * time.Second
)

// Release puts a guest's interfaces on this host's own networks, and leaves the guest untethered from
// now on. It returns nil for a guest that was on no tether. isSettled means that the guest surely has
// no handoff, whatever its record says.
func (s Store) Release(conn *virt.Conn, domain virt.Domain, isSettled bool) (*Away, error) {
	actual, err := domain.Interfaces()
	if err != nil {
		return nil, err
	}
	away, isAway := s.inUse(domain.UUID(), actual)
	if !isAway && s.isSavedAway(domain) {
		return nil, errors.New("the guest was saved while it was tethered, and needs the tether's bridges to resume; " +
			"start it first, or discard its memory with `virsh managedsave-remove`")
	}
	if !isAway {
		return nil, s.Unmark(domain.UUID())
	}
	if away.IsMoving() && !isSettled {
		return nil, errors.New("the guest is being moved; when `handoff status` shows no handoff of it, " +
			"try again, with --force if need be")
	}
	for _, nic := range away.Interfaces {
		if !conn.Has(nic.Plug) {
			return nil, fmt.Errorf("interface %s belongs on the %s %q, which is not active here; start that, "+
				"or give the interface another with `virsh update-device`", nic.MAC, nic.Plug.Kind, nic.Plug.Name)
		}
	}
	if err := replug(domain, away.Interfaces, actual); err != nil {
		return nil, err
	}
	err = s.UpdateAway(away.Handoff, func(away *Away) { away.HasLeft = true })
	_, _ = s.Sync() // Without this, the server still notices within a second.
	return &away, errors.Join(err, s.Unmark(domain.UUID()))
}

// Drop ends any tether of a guest that starts here anew, since the host that had it is lost. It can be repeated.
func (s Store) Drop(uuid string) (err error) {
	homes, _ := s.Homes() // One that cannot be read has no server either.
	for _, home := range homes {
		if home.UUID == uuid {
			err = errors.Join(err, s.EndHome(home.Handoff))
		}
	}
	aways, _ := s.Aways()
	for _, away := range aways {
		if away.UUID == uuid {
			err = errors.Join(err, s.NoteDiscarded(away.Handoff))
		}
	}
	return errors.Join(err, s.Unmark(uuid))
}

// Unplug gives the XML of a running guest the networks that it would have here without its tether.
func (s Store) Unplug(uuid, document string) (string, error) {
	actual, err := domxml.Interfaces(document)
	if err != nil {
		return "", err
	}
	if away, isAway := s.inUse(uuid, actual); isAway {
		return domxml.Replug(document, plugsOf(away.Interfaces))
	}
	return document, nil
}

func (s Store) isSavedAway(domain virt.Domain) bool {
	aways, _ := s.Aways() // One that cannot be read has no bridges to keep.
	isInUse := func(away Away) bool { return away.UUID == domain.UUID() && away.NeedsBridges() }
	return domxml.HasManagedSave(domain.Name()) && slices.ContainsFunc(aways, isInUse)
}

// Forget ends a tether here without waiting for home to hear of that, and returns once its record has gone.
// The guest must be off its bridges.
func (s Store) Forget(ctx context.Context, away Away) error {
	if err := s.UpdateAway(away.Handoff, func(away *Away) { away.IsClosed = true }); err != nil {
		return err
	}
	began := time.Now()
	return await(ctx, func() (mayPass bool, err error) {
		tethers, err := s.Sync()
		if !s.HasAway(away.Handoff) {
			return false, nil
		}
		for _, t := range tethers {
			if t.Handoff == away.Handoff && t.Problem != "" {
				err = errors.New(t.Problem)
			}
		}
		err = errors.Join(errors.New("the tethers' server has yet to remove the tether"), err)
		return time.Since(began) < clearingLimit, err
	})
}

// replug takes each link down for a moment, so that the guest asks for a new lease. A link that was down stays so.
func replug(domain virt.Domain, nics []Interface, before []domxml.Interface) (err error) {
	var wereUp []Interface
	for _, nic := range nics {
		wasDown := func(was domxml.Interface) bool { return was.MAC == nic.MAC && was.IsLinkDown }
		if failure := domain.Replug(nic.MAC, nic.Plug, true); failure != nil {
			err = errors.Join(err, fmt.Errorf("interface %s is still tethered: %w", nic.MAC, failure))
		} else if !slices.ContainsFunc(before, wasDown) {
			wereUp = append(wereUp, nic)
		}
	}
	time.Sleep(linkDownTime)
	for _, nic := range wereUp {
		if failure := domain.Replug(nic.MAC, nic.Plug, false); failure != nil {
			err = errors.Join(err, fmt.Errorf("the link of interface %s is down; "+
				"set it up with `virsh domif-setlink`: %w", nic.MAC, failure))
		}
	}
	return err
}
