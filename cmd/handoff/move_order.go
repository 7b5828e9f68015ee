package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

// findInOrder returns the named guests as they were named, or all in the order in which they share most.
func findInOrder(ctx context.Context, names []string, all bool) (guests []*domxml.Definition, err error) {
	err = virt.WithConn(ctx, func(conn *virt.Conn) (err error) {
		guests, err = findGuests(conn, names, all)
		return err
	})
	if all {
		sortForSharing(guests)
	}
	return guests, err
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
		if !slices.ContainsFunc(guests, func(other *domxml.Definition) bool { return other.UUID == guest.UUID }) {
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
