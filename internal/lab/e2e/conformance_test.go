package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"handoff/internal/lab"
)

// ending is how a migration leaves a domain on both hosts.
func (s *site) ending(g *lab.Guest, uri string, flags []string, persistent, paused, definedThere bool) string {
	s.t.Helper()
	const describe = `virsh -q domstate --reason g 2>/dev/null && virsh dominfo g | grep Persistent || echo absent`
	defer s.remove("g")
	if persistent {
		s.virsh(s.A, "define", g.XML)
	}
	if definedThere {
		s.virsh(s.B, "define", g.XML)
	}
	s.virsh(s.A, "create", g.XML)
	if paused {
		s.virsh(s.A, "suspend", "g")
	}
	s.virsh(s.A, slices.Concat([]string{"migrate"}, flags, []string{"g", uri})...)
	// The destination's reason differs: a commit resumes the guest like `virsh resume`.
	return s.sh(s.A, describe) + "\n" + strings.Replace(s.sh(s.B, describe), "(unpaused)", "(migrated)", 1)
}

func TestEndsAsStockLibvirtDoes(t *testing.T) {
	s := newSite(t, lab.Options{})
	for m, method := range [][]string{{"--live"}, {"--live", "--p2p"}, {"--live", "--p2p", "--tunnelled"}} {
		for bits := range 32 {
			// Each bit is set for some method, and clear for another.
			if !full && bits != []int{1, 30, 11}[m] {
				continue
			}
			persistent, paused, definedThere, flags := bits&1 != 0, bits&2 != 0, bits&4 != 0, slices.Clone(method)
			if bits&8 != 0 {
				flags = append(flags, "--persistent")
			}
			if bits&16 != 0 {
				flags = append(flags, "--undefinesource")
			}
			t.Run(fmt.Sprintf("%v/persistent=%t,paused=%t,there=%t", flags, persistent, paused, definedThere), func(t *testing.T) {
				// The hook would take a definition that follows the last case's at once for one that was left behind.
				g := s.in(t).newGuest(bareSpec("g"))
				stockFlags := flags
				if m < 2 { // stock libvirt needs to be told, as the hosts cannot resolve each other
					stockFlags = append([]string{"--migrateuri", "tcp://" + s.B.Address}, flags...)
				}
				want := s.in(t).ending(g, s.B.StockURI(), stockFlags, persistent, paused, definedThere)
				if got := s.in(t).ending(g, s.B.HandoffURI(), flags, persistent, paused, definedThere); got != want {
					t.Errorf("got\n%s\nwant\n%s", got, want)
				}
			})
		}
	}
}
