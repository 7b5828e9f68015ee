package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"handoff/internal/config"
	"handoff/internal/configfile"
	"handoff/internal/peers/groups"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
)

const (
	groupStore  = groups.Store(config.StateDir)
	projectFlag = "nova-project"
)

func groupCommand() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the groups' members"}, listMemberships, printMemberships)
	return commandGroup("group", "Say which guests may learn of each other's content, so that they send it only once",
		groupAddCommand(), list, groupRemoveCommand())
}

func listMemberships() ([]groups.Membership, error) {
	all, err := groupStore.List()
	slices.SortStableFunc(all, func(a, b groups.Membership) int {
		return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Domain, b.Domain))
	})
	return append([]groups.Membership{}, all...), cmp.Or(checkRoot(), err)
}

func printMemberships(w io.Writer, all []groups.Membership) {
	row(w, "GROUP", "DOMAIN", "UUID", "NOVA PROJECT")
	for _, m := range all {
		row(w, m.Group, cmp.Or(m.Domain, "*"), cmp.Or(m.UUID, "-"), cmp.Or(m.Project, "-"))
	}
}

func projectsOf(cmd *cobra.Command) (ids []string, err error) {
	texts, err := cmd.Flags().GetStringArray(projectFlag)
	for _, text := range texts {
		id, err := domxml.ParseProject(text)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", errUsage, err)
		}
		ids = append(ids, id)
	}
	return ids, err
}

func groupAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME (DOMAIN... | --nova-project ID)",
		Short: "Put guests of one owner in a group",
		Long: `Put guests of one owner in a group.

A member does not send blocks that the destination already has from another
member. So a member can guess at the others' content, from how long its own
handoff takes. The membership follows the guest from host to host.`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			added, err := newMemberships(cmd, args[0], args[1:])
			if err != nil {
				return err
			}
			if err := groupStore.Add(added...); err != nil {
				return err
			}
			for _, m := range added {
				row(cmd.OutOrStdout(), fmt.Sprintf("Group %s has %s.", m.Group, m))
			}
			return nil
		},
	}
	cmd.Flags().StringArray(projectFlag, nil, "add every instance of the project with this `ID`, later ones too")
	return cmd
}

func newMemberships(cmd *cobra.Command, name string, domains []string) (added []groups.Membership, err error) {
	if err := configfile.CheckName(name); err != nil {
		return nil, fmt.Errorf("%w: %w", errUsage, err)
	}
	projects, err := projectsOf(cmd)
	if err != nil {
		return nil, err
	}
	if len(domains)+len(projects) == 0 {
		return nil, fmt.Errorf("%w: give a domain or --nova-project", errUsage)
	}
	for _, project := range projects {
		added = append(added, groups.Membership{Group: name, Project: project})
	}
	for _, key := range domains {
		err := withDomain(key, func(_ *virt.Conn, domain virt.Domain) error {
			added = append(added, groups.Membership{Group: name, UUID: domain.UUID(), Domain: domain.Name()})
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return added, nil
}

func groupRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove NAME [DOMAIN...] [--nova-project ID]",
		Short: "Take members out of a group on this host, or all of them",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			removed, err := findMemberships(cmd, args[0], args[1:])
			if err != nil {
				return err
			}
			for _, m := range removed {
				if err := groupStore.Remove(m); err != nil {
					return err
				}
				row(cmd.OutOrStdout(), fmt.Sprintf("Group %s no longer has %s.", m.Group, m))
			}
			return nil
		},
	}
	cmd.Flags().StringArray(projectFlag, nil, "take out the project with this `ID`")
	return cmd
}

// findMemberships needs no libvirt, since a membership outlives a domain that has moved away.
func findMemberships(cmd *cobra.Command, name string, domains []string) (found []groups.Membership, err error) {
	projects, err := projectsOf(cmd)
	if err != nil {
		return nil, err
	}
	members, err := listMemberships()
	members = slices.DeleteFunc(members, func(m groups.Membership) bool { return m.Group != name })
	if len(members) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("there is no group %q; `handoff group list` shows the groups", name))
	}
	if len(domains)+len(projects) == 0 {
		return members, nil
	}
	for _, project := range projects {
		m := groups.Membership{Group: name, Project: project}
		if !slices.Contains(members, m) {
			return nil, fmt.Errorf("group %s does not have %s; `handoff group list` shows its members", name, m)
		}
		found = append(found, m)
	}
	for _, key := range domains {
		before := len(found)
		for _, m := range members {
			if m.UUID == "" || m.Domain != key && m.UUID != key {
				continue
			}
			if m.Project != "" && !slices.Contains(projects, m.Project) {
				return nil, fmt.Errorf("%s is in the group through its project; take that out with --nova-project %s",
					m, m.Project)
			}
			found = append(found, m)
		}
		if len(found) == before {
			return nil, fmt.Errorf("group %s does not list domain %q; `handoff group list` shows its members",
				name, key)
		}
	}
	return found, nil
}
