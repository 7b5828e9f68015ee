package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/peers/groups"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// selectionUsage is the arguments of a command that has a selection.
const selectionUsage = "{DOMAIN... | --all | --running | --group NAME} PEER"

// A selection is the guests that a command is about, and the peer that follows them.
type selection struct {
	cmd            *cobra.Command
	all, isRunning bool
	group          string
	excluded       []string
}

func newSelection(cmd *cobra.Command) *selection {
	s := &selection{cmd: cmd}
	flags := cmd.Flags()
	flags.BoolVar(&s.all, "all", false, "take every guest of this host")
	flags.BoolVar(&s.isRunning, "running", false, "take only the guests that are not shut off")
	flags.StringVar(&s.group, "group", "", "take only the members of the group `NAME`")
	flags.StringSliceVar(&s.excluded, "exclude", nil, "leave out these `DOMAINS`, with commas between them")
	cmd.Args = s.checkArgs
	return s
}

func (s *selection) checkArgs(cmd *cobra.Command, args []string) error {
	switch {
	case cmd.Flags().Changed("group") && s.group == "":
		return errors.New("--group needs a name")
	case s.all:
		return cobra.ExactArgs(1)(cmd, args)
	case s.isRunning || s.group != "":
		return cobra.MinimumNArgs(1)(cmd, args)
	}
	return cobra.MinimumNArgs(2)(cmd, args)
}

func (s *selection) names() []string { return s.cmd.Flags().Args()[:s.cmd.Flags().NArg()-1] }
func (s *selection) peer() string    { return s.cmd.Flags().Arg(s.cmd.Flags().NArg() - 1) }

// isSingle reports whether the operator has simply named one guest.
func (s *selection) isSingle() bool {
	return len(s.names()) == 1 && !s.isRunning && s.group == "" && len(s.excluded) == 0
}

// find returns named guests as they were named, and others in the order in which they share most. Of those others,
// it leaves out the ones that are shut off, unless withStopped.
func (s *selection) find(withStopped bool) (guests []*domxml.Definition, err error) {
	if err := s.checkGroup(); err != nil {
		return nil, err
	}
	isNamed := len(s.names()) > 0
	err = virt.WithConn(s.cmd.Context(), func(conn *virt.Conn) error {
		// A mistyped exclusion must not let its guest go.
		excluded, err := findGuests(conn, s.excluded, false)
		if err != nil {
			return fmt.Errorf("--exclude: %w", err)
		}
		guests, err = findGuests(conn, s.names(), !isNamed)
		needsRunning := s.isRunning || !isNamed && !withStopped
		guests = slices.DeleteFunc(guests, func(guest *domxml.Definition) bool {
			isOutside := s.group != "" && groupStore.Of(guest).Group != s.group
			return isOutside || hasGuest(excluded, guest) || needsRunning && isShutOff(conn, guest)
		})
		return err
	})
	if !isNamed {
		sortForSharing(guests)
	}
	return guests, err
}

func (s *selection) checkGroup() error {
	if s.group == "" {
		return nil
	}
	members, err := groupStore.List()
	if err == nil && !slices.ContainsFunc(members, func(m groups.Membership) bool { return m.Group == s.group }) {
		return fmt.Errorf("there is no group %q; `handoff group list` shows the groups", s.group)
	}
	return err
}

func hasGuest(all []*domxml.Definition, guest *domxml.Definition) bool {
	return slices.ContainsFunc(all, func(other *domxml.Definition) bool { return other.UUID == guest.UUID })
}

// isShutOff is true of a guest that has gone, and false if libvirt cannot say.
func isShutOff(conn *virt.Conn, guest *domxml.Definition) bool {
	domain, err := conn.Lookup(guest.UUID)
	if err != nil {
		return errors.Is(err, virt.ErrNoDomain)
	}
	state, err := domain.State()
	return err == nil && state == virt.Off
}

// findGuests returns each guest once, however often it is named.
func findGuests(conn *virt.Conn, names []string, all bool) (guests []*domxml.Definition, err error) {
	domains, err := findDomains(conn, names, all)
	if err != nil {
		return nil, err
	}
	for _, domain := range domains {
		guest, err := domain.Definition()
		if err != nil && all && hasGone(conn, domain) {
			continue // Another move has just taken it.
		} else if err != nil {
			return nil, fmt.Errorf("domain %q: %w", domain.Name(), err)
		}
		if !hasGuest(guests, guest) {
			guests = append(guests, guest)
		}
	}
	return guests, nil
}

func hasGone(conn *virt.Conn, domain virt.Domain) bool {
	_, err := conn.Lookup(domain.UUID())
	return errors.Is(err, virt.ErrNoDomain)
}

func findDomains(conn *virt.Conn, names []string, all bool) (domains []virt.Domain, err error) {
	if all {
		return conn.Domains()
	}
	for _, name := range names {
		domain, err := findDomain(conn, name)
		if err != nil {
			return nil, err
		}
		domains = append(domains, domain)
	}
	return domains, nil
}

// sortForSharing keeps each group together, so that what a member brings is still in the peer's cache for the
// next. Within it, guests with the same backing file follow on from each other, the smallest first.
func sortForSharing(guests []*domxml.Definition) {
	groupOf := map[*domxml.Definition]string{}
	for _, guest := range guests {
		groupOf[guest] = groupStore.Of(guest).Group
	}
	slices.SortFunc(guests, func(a, b *domxml.Definition) int {
		return cmp.Or(
			cmp.Compare(groupOf[a], groupOf[b]), cmp.Compare(deepestBacking(a), deepestBacking(b)),
			cmp.Compare(a.Memory, b.Memory), cmp.Compare(a.Name, b.Name),
		)
	})
}

func deepestBacking(guest *domxml.Definition) string {
	for _, disk := range guest.Disks {
		if len(disk.Backing) > 0 {
			return disk.Backing[len(disk.Backing)-1].Path
		}
	}
	return ""
}
