package tether

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt/domxml"
)

const (
	tunnelLimit = 15 * time.Second
	// With STP, a new port forwards after twice the forward delay, which is at most 30 s.
	forwardingLimit = 75 * time.Second
	// The server tests a guest's taps as soon as it is asked, but their ports may take a moment to come up.
	tapLimit = 10 * time.Second
	askEvery = 50 * time.Millisecond
)

// Unplug takes a guest's interfaces off the source's bridges for the tether,
// in any document with its domain.
func (o *Offer) Unplug(document string) (string, error) {
	if o == nil || o.Via == "" {
		return document, nil
	}
	actual, err := domxml.Interfaces(document)
	if err != nil {
		return "", err
	}
	return domxml.Replug(document, plugsOf(pluggedIn(o.Via, o.Interfaces, actual)))
}

// An ArrivalPlan is a tether's part in a handoff, at the destination.
// Both fields are empty for a guest without interfaces.
type ArrivalPlan struct {
	// Away is the record that the guest needs here.
	Away *Away
	// Ends names the record that is needed no more, if this host is home.
	Ends string
}

// Bridges are those that the guest is to get here.
func (a ArrivalPlan) Bridges() (names []string) {
	if a.Away == nil {
		return nil
	}
	for _, nic := range a.Away.Interfaces {
		names = append(names, BridgeOf(a.Away.Handoff, nic))
	}
	return names
}

// An IncomingGuest has an offer from a peer, and its XML with this host's names.
type IncomingGuest struct {
	Guest
	Handoff, Peer, XML string
	Offer              Offer
}

// PlanArrival changes nothing. It returns the XML that the guest is to run with.
func (s Store) PlanArrival(guest IncomingGuest, settings *config.Config) (arrival ArrivalPlan, xml string, err error) {
	offer := guest.Offer
	isOutOfRange := func(nic Interface) bool { return nic.Number >= MaxInterfaces }
	if len(offer.Interfaces) > MaxInterfaces || slices.ContainsFunc(offer.Interfaces, isOutOfRange) {
		return arrival, "", errors.New("the guest's tether is malformed")
	}
	home, isHome := s.homeOf(guest.UUID, offer.Via)
	switch {
	case isHome:
		returning := slices.DeleteFunc(home.Interfaces, func(nic Interface) bool {
			hasSameMAC := func(offered Interface) bool { return offered.MAC == nic.MAC }
			return !slices.ContainsFunc(offer.Interfaces, hasSameMAC)
		})
		xml, err = domxml.Replug(guest.XML, plugsOf(returning))
		return ArrivalPlan{Ends: home.Handoff}, xml, err
	case len(offer.Interfaces) == 0 || offer.Home.Key == settings.Identity.Fingerprint():
		return arrival, guest.XML, nil
	}
	away := &Away{Handoff: guest.Handoff, Guest: guest.Guest, Started: time.Now(), Home: guest.Peer}
	if offer.Via != "" {
		var isPeer bool
		if away.Home, isPeer = offer.Home.PeerIn(settings); !isPeer {
			return arrival, "", fmt.Errorf("the guest is tethered to %q, which is not a peer there; "+
				"pair those two hosts, or run `handoff tether release` first", offer.Home.Name)
		}
	}
	xml, err = away.takeInterfaces(offer.Interfaces, guest.XML)
	return ArrivalPlan{Away: away}, xml, err
}

func (s Store) homeOf(uuid, via string) (Home, bool) {
	homes, _ := s.Homes() // One that cannot be read has no server either.
	for _, home := range homes {
		if home.UUID == uuid && home.End(via) != nil {
			return home, true
		}
	}
	return Home{}, false
}

// takeInterfaces records which networks the XML puts the interfaces on. It returns the XML with them
// on the record's bridges instead.
func (a *Away) takeInterfaces(offered []Interface, xml string) (string, error) {
	actual, err := domxml.Interfaces(xml)
	if err != nil {
		return "", err
	}
	plugs := map[string]domxml.Plug{}
	for _, nic := range offered {
		i := slices.IndexFunc(actual, func(each domxml.Interface) bool { return each.MAC == nic.MAC })
		if i < 0 || checkKind(actual[i]) != nil {
			return "", fmt.Errorf("--xml gives interface %q a kind of network that cannot be tethered; "+
				"leave the interface as it is", nic.MAC)
		}
		if err := checkFilter(actual[i].Filter); err != nil {
			return "", fmt.Errorf("interface %s cannot be tethered: %w", nic.MAC, err)
		}
		nic.Plug = actual[i].Plug
		nic.IsFiltered = actual[i].Filter.Name != ""
		a.Interfaces = append(a.Interfaces, nic)
		plugs[nic.MAC] = domxml.Plug{Kind: domxml.Bridge, Name: BridgeOf(a.Handoff, nic)}
	}
	return domxml.Replug(xml, plugs)
}

// Open returns once frames would pass between the record's bridges and the networks at home.
func (s Store) Open(ctx context.Context, away Away) error {
	if err := durable.Save(s.awayPath(away.Handoff), away); err != nil {
		return err
	}
	return s.awaitUp(ctx, away, forwardingLimit)
}

// AwaitTaps follows Open and the start of QEMU. It returns once frames are seen to reach the guest's taps.
func (s Store) AwaitTaps(ctx context.Context, away Away) error { return s.awaitUp(ctx, away, tapLimit) }

func (s Store) awaitUp(ctx context.Context, away Away, limit time.Duration) error {
	began := time.Now()
	joinedAt := began
	return await(ctx, func() (mayPass bool, err error) {
		tethers, err := s.Sync()
		i := slices.IndexFunc(tethers, func(t control.Tether) bool { return t.Handoff == away.Handoff })
		if i < 0 {
			return false, errors.Join(errors.New("the tether has no server"), err)
		}
		switch status := tethers[i]; {
		case status.State == control.TetherUp:
			return false, nil
		case status.Transport == "":
			err = fmt.Errorf("there is no tunnel to the guest's home, %s: %s", away.Home, status.Problem)
			return time.Since(joinedAt) < tunnelLimit, err
		default:
			joinedAt = time.Now()
			err = fmt.Errorf("the tether to %s does not work: %s", away.Home, status.Problem)
			return time.Since(began) < limit, err
		}
	})
}

// AwaitForwarding is for a guest that is coming home, whose new taps STP would cut off for a while.
func (s Store) AwaitForwarding(ctx context.Context, nics []domxml.Interface) {
	// The server must see the new taps before the guest resumes. If it is not running, it has no ports.
	_, _ = s.Sync()
	began := time.Now()
	for _, nic := range nics {
		// A guest that waited in vain is no worse off than after a stock migration.
		_ = await(ctx, func() (mayPass bool, err error) {
			const listening, learning = "1", "2"
			state := attribute(nic.Tap, "brport/state")
			isDelayed := state == listening || state == learning
			return isDelayed && time.Since(began) < forwardingLimit, CheckForwarding(nic.Tap)
		})
	}
}

// await repeats a check for as long as it fails in a way that may pass.
func await(ctx context.Context, check func() (mayPass bool, err error)) error {
	for {
		mayPass, err := check()
		if err == nil || !mayPass {
			return err
		}
		select {
		case <-time.After(askEvery):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// NoteArrived is for a tethered guest that has come to stay, with the Ends of its arrival. It can be repeated.
func (s Store) NoteArrived(handoff string, guest Guest, ends string) error {
	err := s.UpdateAway(handoff, func(away *Away) { away.HasArrived = true })
	if ends != "" {
		err = errors.Join(err, s.EndHome(ends))
	}
	_, _ = s.Sync() // Without this, the server still notices within a second.
	return errors.Join(err, s.Mark(guest))
}

// NoteDiscarded undoes Open. It can be repeated, and is for any handoff.
func (s Store) NoteDiscarded(handoff string) error {
	return s.UpdateAway(handoff, func(away *Away) { away.IsClosed = true })
}
