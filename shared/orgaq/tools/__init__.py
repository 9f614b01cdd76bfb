"""Ready-made tools, for `app.include`."""

from orgaq.tools._files import file_tools
from orgaq.tools._github import github
from orgaq.tools._shell import shell
from orgaq.tools._web import web_fetch

__all__ = ["file_tools", "github", "shell", "web_fetch"]
