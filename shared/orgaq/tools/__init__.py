"""Ready-made tools, for `app.include`."""

from orgaq.tools._files import file_tools
from orgaq.tools._github import github
from orgaq.tools._mcp import McpServer
from orgaq.tools._mcp_file import mcp_servers
from orgaq.tools._shell import shell
from orgaq.tools._web import web_fetch

__all__ = ["McpServer", "file_tools", "github", "mcp_servers", "shell", "web_fetch"]
