package tether

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/virt"
)

// A guest's network manager may overlook a shorter loss of its link.
const bounce = 2 * time.Second

// Release puts a guest's cards on this host's own networks, and leaves the guest untethered from
// now on. It returns nil for a guest that was on no tether.
func (s Store) Release(conn *virt.Conn, domain virt.Domain) (*Away, error) {
	actual, err := domain.Cards()
	if err != nil {
		return nil, err
	}
	away, isAway := s.inUse(domain.UUID(), actual)
	if !isAway {
		return nil, s.Unmark(domain.UUID())
	}
	if !away.HasArrived || away.Next != (Move{}) {
		return nil, errors.New("the guest is being moved; try again when `handoff status` shows no handoff of it")
	}
	for _, card := range away.Cards {
		if !conn.Has(card.Plug) {
			return nil, fmt.Errorf("card %s belongs on the %s %q, which is not active here; start that, "+
				"or give the card another with `virsh update-device`", card.MAC, card.Plug.Kind, card.Plug.Name)
		}
	}
	if err := replug(domain, away.Cards, actual); err != nil {
		return nil, err
	}
	err = s.UpdateAway(away.Handoff, func(away *Away) { away.HasLeft = true })
	_, _ = s.Sync() // This only saves the server's next look.
	return &away, errors.Join(err, s.Unmark(domain.UUID()))
}

// replug leaves a link down if it was so before.
func replug(domain virt.Domain, cards []Card, before []virt.Card) (err error) {
	var bounced []Card
	for _, card := range cards {
		if failure := domain.Replug(card.MAC, card.Plug, true); failure != nil {
			err = errors.Join(err, fmt.Errorf("card %s is still tethered: %w", card.MAC, failure))
		} else if !slices.ContainsFunc(before, func(was virt.Card) bool { return was.MAC == card.MAC && was.IsLinkDown }) {
			bounced = append(bounced, card)
		}
	}
	time.Sleep(bounce)
	for _, card := range bounced {
		if failure := domain.Replug(card.MAC, card.Plug, false); failure != nil {
			err = errors.Join(err, fmt.Errorf("the link of card %s is down; set it up with `virsh domif-setlink`: %w", card.MAC, failure))
		}
	}
	return err
}
