package main

import (
	"context"

	"github.com/spf13/cobra"
)

func main() {
	warm := &cobra.Command{Use: "warm", Args: cobra.MaximumNArgs(1)}
	warm.Flags().StringP("output", "o", "", "")
	warm.Flags().Uint16("sample", 4, "")
	warm.Flags().String("every", "0", "")
	warm.Flags().String("peer", "", "")
	warm.Flags().Bool("secret", false, "")
	warm.Flags().MarkHidden("secret")
	root := &cobra.Command{Use: "handoff"}
	root.AddCommand(warm, &cobra.Command{Use: "serve", Hidden: true}, &cobra.Command{Use: "status"})
	root.ExecuteContextC(context.Background())
}
