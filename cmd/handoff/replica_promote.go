package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"handoff/internal/control"
)

type promoteFlags struct {
	at             string
	with, without  []string
	takesAll       bool
	isConfirmed    bool
	isForced       bool
	leavesThemDown bool
}

func replicaPromoteCommand() *cobra.Command {
	var flags promoteFlags
	cmd := &cobra.Command{
		Use:   "promote DOMAIN... | --all [PEER]",
		Short: "Start guests from their replicas, when their host is lost",
		Long: `Start guests from their replicas, when their host is lost.

Each guest is defined on this host, and boots from its newest point. What it wrote
after that stays on the old host. That host pauses its own copy as soon as it hears
of the promotion, and until then both can run.

Guests start in the order in which they are named. With --all, any that are named
after the peer start first.`,
		Example: "  handoff replica promote db web\n  handoff replica promote --all edge1 db",
		RunE:    func(cmd *cobra.Command, args []string) error { return promote(cmd, args, flags) },
	}
	cmd.Flags().StringVar(&flags.at, "at", "", `take the newest point up to this time, such as "2026-12-21 09:15" or "09:15"`)
	cmd.Flags().BoolVar(&flags.takesAll, "all", false, "take every guest of a peer")
	cmd.Flags().BoolVar(&flags.isConfirmed, "yes", false, "do not ask")
	cmd.Flags().BoolVar(&flags.isForced, "force", false, "do it although the guest's host answers, or the guest has moved on")
	cmd.Flags().BoolVar(&flags.leavesThemDown, "no-start", false, "only define the guests")
	cmd.Flags().StringSliceVar(&flags.without, "without", nil, "the targets of disks that are not replicated, to leave out")
	cmd.Flags().StringArrayVar(&flags.with, "with", nil, "DISK[=PATH] of a disk that is not replicated, and that this host has")
	return cmd
}

func (f promoteFlags) parse() (order control.PromotionOrder, err error) {
	order = control.PromotionOrder{
		IsForced: f.isForced, StaysDown: f.leavesThemDown, Without: f.without, With: map[string]string{},
	}
	if order.At, err = parsePointTime(f.at, time.Now()); err != nil {
		return order, fmt.Errorf("--at: %w", err)
	}
	for _, disk := range f.with {
		target, path, hasPath := strings.Cut(disk, "=")
		if target == "" || hasPath && !filepath.IsAbs(path) || slices.Contains(f.without, target) {
			return order, fmt.Errorf("--with %s: name a disk once, as in vdb or vdb=/srv/swap.img", disk)
		}
		order.With[target] = path
	}
	return order, nil
}

// chooseReplicas returns them in the order in which their guests are to start.
func chooseReplicas(status control.Status, args []string, takesAll bool) (chosen []control.Replica, err error) {
	var all []control.Replica
	if takesAll {
		if all, args, err = replicasOfPeer(status, args); err != nil {
			return nil, err
		}
	} else if len(args) == 0 {
		return nil, fmt.Errorf("%w: name a guest, or give --all", errUsage)
	}
	for _, key := range args {
		replica, err := findReplica(status, key, control.Incoming)
		if err != nil {
			return nil, err
		}
		chosen = append(chosen, replica)
	}
	isChosen := map[string]bool{}
	return slices.DeleteFunc(append(chosen, all...), func(r control.Replica) bool {
		isRepeated := isChosen[r.UUID]
		isChosen[r.UUID] = true
		return isRepeated
	}), nil
}

// replicasOfPeer needs no peer among the arguments if only one has replicas here. It leaves out those that their source has
// ended, and returns the other arguments.
func replicasOfPeer(status control.Status, args []string) (all []control.Replica, rest []string, err error) {
	var peers []string
	for _, r := range status.Replicas {
		if r.Direction == control.Incoming && r.GetsRounds() {
			all = append(all, r)
			peers = append(peers, r.Peer)
		}
	}
	slices.Sort(peers)
	peers = slices.Compact(peers)
	switch {
	case len(args) > 0 && (slices.Contains(peers, args[0]) || slices.Contains(status.Peers, args[0])):
		peer := args[0]
		all = slices.DeleteFunc(all, func(r control.Replica) bool { return r.Peer != peer })
		args = args[1:]
	case len(args) > 0 && !slices.ContainsFunc(status.Replicas, func(r control.Replica) bool { return r.IsNamed(args[0]) }):
		return nil, nil, fmt.Errorf("%q is neither a peer nor a guest with a replica here; see `handoff replica list`", args[0])
	case len(peers) > 1:
		return nil, nil, fmt.Errorf("%w: say which peer is lost: %s", errUsage, strings.Join(peers, " or "))
	}
	if len(all) == 0 {
		return nil, nil, errors.New("this host has no replica to promote; see `handoff replica list`")
	}
	slices.SortFunc(all, func(a, b control.Replica) int { return cmp.Compare(a.Domain, b.Domain) })
	return all, args, nil
}

// promote goes on after a guest that is refused, since the others are needed too.
func promote(cmd *cobra.Command, args []string, flags promoteFlags) error {
	order, err := flags.parse()
	if err != nil {
		return fmt.Errorf("%w: %w", errUsage, err)
	}
	status, err := daemonClient().Status()
	if err != nil {
		return err
	}
	replicas, err := chooseReplicas(status, args, flags.takesAll)
	if err != nil {
		return err
	}
	run := promoteRun{cmd: cmd, order: order}
	allowed := slices.DeleteFunc(slices.Clone(replicas), func(r control.Replica) bool { return !run.check(r) })
	if len(allowed) > 0 && !flags.isConfirmed && !confirm(cmd, "Promote "+namesOf(allowed)+"?") {
		return errors.New("nothing is promoted; --yes answers the question")
	}
	for _, replica := range allowed {
		if cmd.Context().Err() != nil {
			return errors.New("the command was interrupted")
		}
		run.promote(replica)
	}
	if len(run.failed) > 0 {
		return fmt.Errorf("this command has not started %s", namesOf(run.failed))
	}
	return nil
}

func namesOf(replicas []control.Replica) string {
	var names []string
	for _, r := range replicas {
		names = append(names, r.Domain)
	}
	return strings.Join(names, ", ")
}

// confirm takes anything but a yes for a no.
func confirm(cmd *cobra.Command, question string) bool {
	fmt.Fprintf(cmd.ErrOrStderr(), "%s [y/N] ", question)
	answer := make(chan string, 1) // never closed
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // The end of the input is a no.
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case said := <-answer:
		return said == "y" || said == "yes"
	case <-cmd.Context().Done():
		return false
	}
}

// A promoteRun is the work of one command.
type promoteRun struct {
	cmd    *cobra.Command
	order  control.PromotionOrder
	failed []control.Replica
	// said has the lines that are not to be repeated.
	said []string
}

func (p *promoteRun) sayOnce(w io.Writer, line string) {
	if !slices.Contains(p.said, line) {
		p.said = append(p.said, line)
		row(w, line)
	}
}

func (p *promoteRun) fail(replica control.Replica, what string) {
	p.failed = append(p.failed, replica)
	for line := range strings.SplitSeq(fmt.Sprintf("handoff: domain %q %s", replica.Domain, what), "\n") {
		row(p.cmd.ErrOrStderr(), line)
	}
}

func (p *promoteRun) call(replica control.Replica, isCheck bool) (result control.Promotion, isDone bool) {
	p.order.Key, p.order.IsCheck = replica.Key(), isCheck
	result, err := daemonClient().Promote(p.order)
	if errors.Is(err, control.ErrNoAnswer) && !isCheck {
		p.fail(replica, fmt.Sprintf("may or may not be promoted: %v; once it runs again, `virsh list` shows that", err))
	} else if err != nil {
		p.fail(replica, "is not promoted: "+err.Error())
	}
	for _, warning := range result.Warnings {
		p.sayOnce(p.cmd.ErrOrStderr(), fmt.Sprintf("handoff: warning: domain %q: %s", replica.Domain, warning))
	}
	return result, err == nil
}

func (p *promoteRun) check(replica control.Replica) (isAllowed bool) {
	result, isAllowed := p.call(replica, true)
	if !isAllowed {
		return false
	}
	out := p.cmd.OutOrStdout()
	if result.Silence != "" {
		p.sayOnce(out, fmt.Sprintf("%s does not answer (%s).", result.Peer, result.Silence))
	}
	row(out, fmt.Sprintf("The point of domain %q is %s old: it lacks what the guest has written since %s.",
		result.Domain, span(time.Since(result.Confirmed).Seconds()), localTime(result.Confirmed)))
	if made := localTime(result.Point); made != localTime(result.Confirmed) {
		row(out, fmt.Sprintf("It was made at %s, and later rounds found no change.", made))
	}
	return true
}

func (p *promoteRun) promote(replica control.Replica) {
	result, isDone := p.call(replica, false)
	state := "runs"
	if p.order.StaysDown {
		state = "is defined"
	}
	switch {
	case !isDone:
	case result.Problem != "":
		p.fail(replica, "is promoted, but has not started; mend this, and run `virsh start`: "+result.Problem)
	default:
		row(p.cmd.OutOrStdout(), fmt.Sprintf("Domain %q %s here, from the point of %s. Its points are kept as %s.",
			result.Domain, state, localTime(result.Point), result.Kept))
	}
}
