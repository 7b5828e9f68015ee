// Package advice fits a refusal to `handoff move`. Refusals are written for `virsh migrate`, by either host and by
// any release, and so may advise flags that this command lacks, or what a guest that is shut off cannot do.
package advice

import (
	"regexp"
	"slices"
	"strings"
)

const (
	mapPath    = "`handoff peer map PEER --path HERE=THERE`"
	startFirst = "start the guest and move it then"
)

// rewordings give the way out that `handoff move` has.
var rewordings = strings.NewReplacer(
	"give the guest a new one with --dname", "rename either of them with `virsh domrename`, which needs it shut off",
	"another path with --xml", "another path with "+mapPath,
	"a new, empty place with --xml", "a new, empty place with "+mapPath,
	"one that --xml gives", "one that "+mapPath+" gives",
	", or give the names with --xml", "",
	"give the guest another with --xml", "give the guest another with `virsh edit`",
	"the definition that --persistent stores", "the stored definition",
	", or migrate without --live", ", or move the guest while it is shut off",
	"restart the guest and migrate with --unsafe in place of the copy", "restart the guest and move it again",
	"only by --copy-storage-all", "only from a guest that runs",
)

// `handoff move` has tried --copy-storage-all already for a guest that runs. One that is shut off must be started
// before that can be tried.
var (
	forRunning = strings.NewReplacer(
		", and migrate with --copy-storage-all", "",
		" and migrate with --copy-storage-all", "",
	)
	forStopped = strings.NewReplacer(
		" --eject --live", " --eject --config",
		"Migrate with --copy-storage-all and without --tunnelled, and name it in any --migrate-disks",
		"Start the guest and move it then",
		"migrate with --copy-storage-all", startFirst,
	)
)

var (
	clauseEnd = regexp.MustCompile(`; |\. `)
	command   = regexp.MustCompile("`[^`]*`")
	flag      = regexp.MustCompile(`(^|[ (])--[a-z]`)
)

// ForMove returns a reason or a warning with only the advice that can be taken.
func ForMove(text string, isStopped bool) string {
	// Each host that passes an error through libvirt marks it as ours.
	text = strings.ReplaceAll(text, "handoff: ", "")
	text = rewordings.Replace(text)
	if isStopped {
		text = forStopped.Replace(text)
	} else {
		text = forRunning.Replace(text)
	}
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i] = withoutFlags(lines[i])
	}
	return strings.Join(lines, "\n")
}

// withoutFlags leaves out each later clause that still names a flag of `virsh migrate`. The first is the cause.
func withoutFlags(line string) string {
	clauses := clauseEnd.Split(line, -1)
	separators := slices.Insert(clauseEnd.FindAllString(line, -1), 0, "")
	var kept strings.Builder
	for i, clause := range clauses {
		if i == 0 || !namesFlag(clause) {
			kept.WriteString(separators[i] + clause)
		}
	}
	return kept.String()
}

// namesFlag overlooks the flags of other commands, which are quoted with them.
func namesFlag(clause string) bool { return flag.MatchString(command.ReplaceAllString(clause, "")) }
