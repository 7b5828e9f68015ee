package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"handoff/hook"
)

func packageFilesCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "package-files DIR BINARY",
		Short:  "Write the man pages, the completions, and the hook for a binary at that path",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			in := func(name string) string { return filepath.Join(args[0], name) }
			if err := os.MkdirAll(in("man1"), 0o755); err != nil {
				return err
			}
			root.DisableAutoGenTag = true
			header := &doc.GenManHeader{Section: "1", Source: "Handoff " + root.Version, Manual: "Handoff"}
			// The files do not depend on each other, so every failure is reported.
			return errors.Join(
				doc.GenManTree(root, header, in("man1")),
				root.GenBashCompletionFileV2(in("handoff.bash"), true),
				root.GenZshCompletionFile(in("handoff.zsh")),
				root.GenFishCompletionFile(in("handoff.fish"), true),
				os.WriteFile(in("hook"), hook.Script(args[1]), 0o755),
			)
		},
	}
}
