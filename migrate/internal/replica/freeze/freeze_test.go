package freeze

import (
	"errors"
	"testing"

	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/local"
)

const uuid = "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"

var errSilent = errors.New("the agent does not answer")

type fakeGuest struct {
	id       int32
	isFrozen bool
	// An agent that is silent has frozen the guest in spite of freezeErr.
	statusErr, freezeErr, thawErr error
	hasNoFileSystem               bool
}

func (g *fakeGuest) UUID() string            { return uuid }
func (g *fakeGuest) ID() int32               { return g.id }
func (g *fakeGuest) IsFrozen() (bool, error) { return g.isFrozen, g.statusErr }

func (g *fakeGuest) Freeze() (int, error) {
	if g.hasNoFileSystem {
		return 0, nil
	}
	g.isFrozen = !errors.Is(g.freezeErr, virt.ErrAgentRefuses)
	return 1, g.freezeErr
}

func (g *fakeGuest) Thaw() (int, error) {
	if g.thawErr != nil || !g.isFrozen {
		return 0, g.thawErr
	}
	g.isFrozen = false
	return 1, nil
}

func putBack(t *testing.T, host *local.Host, guest Guest) error {
	return host.Guests().PutBackFreeze(t.Context(), uuid, func(left ownership.Freeze) error { return end(left, guest) })
}

func isNoted(t *testing.T, host *local.Host) bool {
	record, err := host.Guests().Load(uuid)
	hosttest.Must(t, err)
	return record.Freeze != nil
}

func TestTheGuestIsFrozenOnlyForTheInstant(t *testing.T) {
	host, guest := hosttest.NewHost(t), &fakeGuest{}
	wasFrozen := false
	hosttest.Must(t, During(t.Context(), host, guest, func() {
		hosttest.Must(t, putBack(t, host, guest)) // The daemon must leave a freeze alone that is in use.
		wasFrozen = guest.isFrozen && isNoted(t, host)
	}))
	if !wasFrozen || guest.isFrozen || isNoted(t, host) {
		t.Errorf("frozen and noted at the instant: %v; afterwards frozen: %v", wasFrozen, guest.isFrozen)
	}
}

func TestTheInstantComesWhateverTheAgentDoes(t *testing.T) {
	for name, test := range map[string]struct {
		guest                       fakeGuest
		isThawedMeanwhile           bool
		staysNoted, isFrozenByOther bool
	}{
		"no agent":           {guest: fakeGuest{statusErr: errSilent}},
		"a refusal":          {guest: fakeGuest{freezeErr: virt.ErrAgentRefuses}},
		"no file system":     {guest: fakeGuest{hasNoFileSystem: true}},
		"another's freeze":   {guest: fakeGuest{isFrozen: true}, isFrozenByOther: true},
		"another's thaw":     {isThawedMeanwhile: true},
		"a freeze that lags": {guest: fakeGuest{freezeErr: errSilent}, staysNoted: true},
		"a thaw that fails":  {guest: fakeGuest{thawErr: errSilent}, staysNoted: true},
	} {
		t.Run(name, func(t *testing.T) {
			host, guest, instants := hosttest.NewHost(t), &test.guest, 0
			err := During(t.Context(), host, guest, func() {
				instants++
				guest.isFrozen = guest.isFrozen && !test.isThawedMeanwhile
			})
			if err == nil || instants != 1 || isNoted(t, host) != test.staysNoted {
				t.Fatalf("%d instants, noted: %v, error: %v", instants, isNoted(t, host), err)
			}
			guest.statusErr, guest.thawErr = errSilent, nil
			if err := putBack(t, host, guest); (err != nil) != test.staysNoted {
				t.Errorf("with a silent agent: %v", err)
			}
			guest.statusErr = nil
			hosttest.Must(t, putBack(t, host, guest))
			if guest.isFrozen != test.isFrozenByOther || isNoted(t, host) {
				t.Errorf("in the end frozen: %v, noted: %v", guest.isFrozen, isNoted(t, host))
			}
		})
	}
}

func TestAFreezeOfTheGuestsNextRunIsNotOurs(t *testing.T) {
	host := hosttest.NewHost(t)
	if During(t.Context(), host, &fakeGuest{id: 1, thawErr: errSilent}, func() {}) == nil {
		t.Fatal("the thaw has not failed")
	}
	restarted := &fakeGuest{id: 2, isFrozen: true}
	hosttest.Must(t, putBack(t, host, restarted))
	if !restarted.isFrozen || isNoted(t, host) {
		t.Errorf("frozen: %v, noted: %v", restarted.isFrozen, isNoted(t, host))
	}
}
