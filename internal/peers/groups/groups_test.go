package groups

import (
	"os"
	"testing"

	"handoff/internal/virt/domxml"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestDomainsOwnGroupComesBeforeItsProjects(t *testing.T) {
	s := Store(t.TempDir())
	must(t, s.Add(Membership{Group: "tenant", Project: "p"}, Membership{Group: "own", UUID: "1", Domain: "one"}))
	for guest, want := range map[*domxml.Definition]string{
		{UUID: "1", NovaProject: "p"}: "own",
		{UUID: "2", NovaProject: "p"}: "tenant",
		{UUID: "3", NovaProject: "q"}: "",
		{UUID: "4"}:                   "",
	} {
		if got := s.Of(guest).Group; got != want {
			t.Errorf("domain %s is in %q, want %q", guest.UUID, got, want)
		}
	}
}

func TestGuestIsInOneGroupOnly(t *testing.T) {
	s := Store(t.TempDir())
	must(t, s.Add(Membership{Group: "a", UUID: "1"}))
	must(t, s.Add(Membership{Group: "a", UUID: "1"}))
	if s.Add(Membership{Group: "b", UUID: "2"}, Membership{Group: "b", UUID: "1"}) == nil || s.Has("2") {
		t.Error("it joined a second group, or half of the command was carried out")
	}
}

func TestMembershipFollowsAndEnds(t *testing.T) {
	source, destination := Store(t.TempDir()), Store(t.TempDir())
	project, instance := Membership{Group: "tenant", Project: "p"}, &domxml.Definition{UUID: "1", NovaProject: "p"}
	neighbour := &domxml.Definition{UUID: "2", NovaProject: "p"}
	must(t, source.Add(project))
	must(t, destination.Follow(source.Of(instance)))
	if got := destination.Domains([]*domxml.Definition{neighbour, neighbour, {UUID: "3"}}); len(got) != 2 ||
		!destination.Has("1") {
		t.Errorf("the destination has %+v", got)
	}
	must(t, destination.Remove(project))
	if left, err := destination.List(); len(left) > 0 || err != nil {
		t.Errorf("it still has %+v: %v", left, err)
	}

	must(t, destination.Add(Membership{Group: "old", UUID: "3"}))
	must(t, destination.Follow(source.Of(&domxml.Definition{UUID: "3"})))
	if destination.Has("3") {
		t.Error("a guest that has left its group is back in it")
	}
}

func TestDamagedMembershipSharesNothing(t *testing.T) {
	s := Store(t.TempDir())
	must(t, s.Add(Membership{Group: "a", UUID: "1"}))
	must(t, os.WriteFile(s.domainPath("1"), []byte(`{"version": 1, "record": {"group": "a", "uuid": 1}}`), 0o600))
	if _, err := s.List(); err == nil || s.Has("1") {
		t.Errorf("it counts, and the list says %v", err)
	}
}
