package main

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func TestBadFlagValuesAreExplained(t *testing.T) {
	for line, want := range map[string]string{
		"profile --sample many":            `--sample must be a whole number from 0 to 65535, not "many"`,
		"profile --sample 70000":           `--sample must be a whole number from 0 to 65535, not "70000"`,
		"cache list --json=yes":            `--json must be true or false, not "yes"`,
		"overlay create --disk A --disk B": `--disk is given twice, as "A" and as "B", and takes only one value`,
		"status --jsno":                    "unknown flag: --jsno",
	} {
		status, complaint := runLine(t, line)
		if status != exitUsage || !strings.HasPrefix(complaint, "handoff: "+want+"\n") {
			t.Errorf("%s: exit status %d, and %q; want %q", line, status, complaint, want)
		}
	}
}

func runLine(t *testing.T, line string) (status int, complaint string) {
	t.Helper()
	captured, err := os.Create(t.TempDir() + "/stderr")
	if err != nil {
		t.Fatal(err)
	}
	defer captured.Close()
	args, stderr := os.Args, os.Stderr
	defer func() { os.Args, os.Stderr = args, stderr }()
	os.Args, os.Stderr = strings.Fields("handoff "+line), captured
	status = run()
	text, err := os.ReadFile(captured.Name())
	if err != nil {
		t.Fatal(err)
	}
	return status, string(text)
}

// flagsBeneath yields each flag of each command, with the words that name the command.
func flagsBeneath(cmd *cobra.Command, yield func(words []string, flag *pflag.Flag)) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { yield(strings.Fields(cmd.CommandPath())[1:], flag) })
	for _, member := range cmd.Commands() {
		flagsBeneath(member, yield)
	}
}

func TestNoFlagLosesAValueInSilence(t *testing.T) {
	refused := 0
	flagsBeneath(rootCommand(), func(words []string, flag *pflag.Flag) {
		first, second := "1", "2"
		if flag.Value.Type() == "bool" {
			first, second = "true", "false"
		}
		again := "--" + flag.Name
		if flag.Shorthand != "" {
			again = "-" + flag.Shorthand
		}
		// The flags are only parsed, so that no command runs.
		cmd, _, err := rootCommand().Find(words)
		if err != nil {
			t.Fatal(err)
		}
		err = cmd.ParseFlags([]string{"--" + flag.Name + "=" + first, again + "=" + second})
		if list, isList := cmd.Flag(flag.Name).Value.(pflag.SliceValue); isList {
			if got := list.GetSlice(); err != nil || !slices.Equal(got, []string{first, second}) {
				t.Errorf("%s --%s has %q: %v", words, flag.Name, got, err)
			}
			return
		}
		refused++
		if err == nil || !strings.HasPrefix(explainFlagError(cmd, err).Error(), "--"+flag.Name+" is given twice") {
			t.Errorf("%s --%s: %v", words, flag.Name, err)
		}
	})
	if refused < 30 {
		t.Errorf("only %d flags were tried", refused)
	}
}

func TestSameValueMayBeGivenAgain(t *testing.T) {
	cmd, _, err := rootCommand().Find([]string{"status"})
	if err == nil {
		err = cmd.ParseFlags([]string{"--json", "--json=true"})
	}
	if asJSON, _ := cmd.Flags().GetBool("json"); err != nil || !asJSON {
		t.Errorf("got %t, %v", asJSON, err)
	}
}
